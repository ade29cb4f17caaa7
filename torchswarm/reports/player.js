// Plays the clips that page.py writes. Those of one player share a clock.
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));

function load(figure) {
  const clip = JSON.parse(figure.querySelector("script").textContent);
  const places = new DataView(bytes(clip.places).buffer), headings = bytes(clip.headings), colors = bytes(clip.colors);
  const canvas = figure.querySelector("canvas"), pen = canvas.getContext("2d"), { width, height } = canvas;
  const count = headings.length / clip.times.length, size = Math.max(1.5, (clip.arrow * width) / 2);

  function draw(frame) {
    pen.clearRect(0, 0, width, height);
    for (const line of clip.walls) {
      pen.beginPath();
      for (const [across, up] of line) pen.lineTo(across * width, (1 - up) * height);
      pen.strokeStyle = "#aaa";
      pen.stroke();
    }
    for (let k = frame * count; k < (frame + 1) * count; k++) {
      const across = places.getUint16(4 * k, true), up = places.getUint16(4 * k + 2, true);
      if (!across) continue;
      const x = (across / 65535) * width, y = (1 - up / 65535) * height, angle = (headings[k] / 255) * 2 * Math.PI;
      pen.beginPath();
      if (headings[k] === 255) pen.arc(x, y, size / 3, 0, 2 * Math.PI);
      else for (const turn of [0, 2.75, -2.75]) pen.lineTo(x + size * Math.cos(angle + turn), y - size * Math.sin(angle + turn));
      pen.fillStyle = `rgb(${colors.subarray(3 * k, 3 * k + 3)})`;
      pen.fill();
    }
  }
  return { times: clip.times, draw };
}

for (const player of document.querySelectorAll(".player")) {
  const clips = [...player.querySelectorAll("figure")].map(load);
  const [button, slider, clock] = player.querySelector(".controls").children;
  const frames = Math.min(...clips.map((clip) => clip.times.length));
  let playing;

  function show(frame) {
    slider.value = frame;
    clock.textContent = `t = ${clips[0].times[frame]}`;
    for (const clip of clips) clip.draw(frame);
  }
  function play(wanted) {
    playing = wanted;
    button.textContent = playing ? "Pause" : "Play";
  }
  slider.max = frames - 1;
  slider.oninput = () => (play(false), show(slider.valueAsNumber));
  button.onclick = () => play(!playing);
  play(frames > 1 && !matchMedia("(prefers-reduced-motion)").matches);
  show(0);
  setInterval(() => playing && show((slider.valueAsNumber + 1) % frames), 60);
}
