"""All in a folder of results that must not depend on how the work was broken up."""

import json

import gsd.fl


def content(folder):
    found = {path.name: path.read_bytes() for path in folder.glob("*.csv")}
    for path in folder.glob("trajectory/*.gsd"):
        with gsd.fl.open(path, "r") as file:
            chunks = [(t, name) for t in range(file.nframes) for name in file.find_matching_chunk_names("")]
            found[path.name] = {one: file.read_chunk(*one).tobytes() for one in chunks if file.chunk_exists(*one)}
    for name in ("summary.json", "fit.json"):
        if (folder / name).exists():
            found[name] = json.loads((folder / name).read_text()) | {"ns_per_particle_step": None}
    assert found
    return found
