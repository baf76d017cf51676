"""Loading a package's names and modules only when they are first used."""

import pkgutil
import sys
from collections.abc import Callable
from typing import Any

import lazy_loader


def _modules_of(package: str) -> list[str]:
    modules = pkgutil.iter_modules(sys.modules[package].__path__)
    return [module.name for module in modules if not module.name.startswith("_")]


def modules_on_demand(package: str, **moved: list[str]) -> Callable[[str], Any]:
    """A package's `__getattr__`. Each keyword is a folder, with the modules that moved there."""
    return lazy_loader.attach(package, _modules_of(package), moved)[0]


def names_on_demand(
    package: str, file: str
) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """`__getattr__`, `__dir__` and `__all__`, for the stub that lies beside a package's `file`."""
    get_name, list_names, names = lazy_loader.attach_stub(package, file)
    get_module = modules_on_demand(package)

    def get(name: str) -> Any:
        return get_name(name) if name in names else get_module(name)

    modules = _modules_of(package)
    return get, list_names, [name for name in names if name not in modules]
