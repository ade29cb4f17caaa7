"""A second torch device, "other", whose tensors live on the CPU. It refuses what a real GPU refuses.

That is: an operation on tensors of both devices, a conversion to NumPy, and on request float64, which Apple's MPS
lacks. It also refuses sums whose order changes from call to call on CUDA. A process can `install` it only once.
"""

import functools

import torch
from torch.utils import _pytree as pytree
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "other"
aten = torch.ops.aten
MAY_TAKE_CPU_INDICES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
ATOMIC = {aten.index_add, aten.index_add_, aten.scatter_add, aten.scatter_add_, aten.cumsum}
FACTORIES = ("empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step", "eye", "linspace")
FACTORIES += ("zeros", "ones", "full", "scalar_tensor", "rand", "randn")
rules = {"float64": True}
_libraries = []


class Other(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held.dtype == torch.float64 and not rules["float64"]:
            raise TypeError(f"the device {NAME} has no float64")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=f"{NAME}:0", **layout)
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"Other({self.held})"

    def tolist(self):
        return self.held.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError(f"a tensor on {NAME} cannot become a NumPy array")
        return self.held.numpy(force=True)

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        return torch.nn.Parameter(twin, self.requires_grad) if isinstance(self, torch.nn.Parameter) else twin

    def __reduce_ex__(self, protocol):
        raise TypeError(f"a file that holds a tensor on {NAME} does not open on a machine without it")

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device="cpu").to(self.device)

    def __getitem__(self, index):
        return super().__getitem__(_without_lists(index))

    def __setitem__(self, index, value):
        value = torch.tensor(value, dtype=self.dtype, device="cpu") if isinstance(value, int | float) else value
        super().__setitem__(_without_lists(index), value)

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        options, kind = dict(options or {}), function.overloadpacket
        if kind is not aten.copy_:
            _require_one_device(function, arguments[::2] if kind in MAY_TAKE_CPU_INDICES else (arguments, options))
        going_back = torch._C._current_graph_task_id() != -1
        if kind in ATOMIC and arguments[0].is_floating_point() and not going_back:
            raise RuntimeError(f"{function} sums in an order that changes from call to call on CUDA")
        leaving = options.get("device") is not None and options["device"].type == "cpu"
        if options.get("device") is not None:
            options["device"] = torch.device("cpu")
        held, options = pytree.tree_map_only(Other, lambda tensor: tensor.held, (arguments, options))
        result = function(*held, **options)
        if function._schema.is_mutable and isinstance(result, torch.Tensor):
            return arguments[0]
        return result if leaving else pytree.tree_map_only(torch.Tensor, Other, result)


def _require_one_device(function, arguments):
    for tensor in pytree.tree_leaves(arguments):
        if isinstance(tensor, torch.Tensor) and not isinstance(tensor, Other) and tensor.ndim:
            raise RuntimeError(f"{function} got tensors on two devices, {NAME} and cpu")


def _without_lists(index):
    parts = index if isinstance(index, tuple) else (index,)
    return tuple(torch.tensor(part, device="cpu") if isinstance(part, list | range) else part for part in parts)


def _make(function, *arguments, **options):
    return Other(function(*arguments, **options | {"device": torch.device("cpu")}))


def _copy(source, target, non_blocking=False):
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


def install():
    _setup_privateuseone_for_python_backend(NAME)
    _libraries.append(library := torch.library.Library("aten", "IMPL"))
    for name in FACTORIES:
        packet, _, overload = name.partition(".")
        function = getattr(getattr(aten, packet), overload or "default")
        library.impl(name, functools.partial(_make, function), "PrivateUse1")
    library.impl("_copy_from", _copy, "PrivateUse1")
    torch.autograd.set_multithreading_enabled(False)
    for name in ("tensor", "as_tensor"):
        setattr(torch, name, _through_the_cpu(getattr(torch, name)))


def _through_the_cpu(make):
    """torch copies Python's data to a device below the dispatcher, where no subclass is seen."""

    def made(data, dtype=None, device=None, **options):
        if device is None or torch.device(device).type == "cpu" or torch.is_tensor(data):
            return make(data, dtype=dtype, **({} if device is None else {"device": device}), **options)
        return make(data, dtype=dtype, device="cpu", **options).to(device)

    return made
