"""Kernels: when they are compiled, and what happens when compiling or the disk cache goes wrong."""

import re
import runpy
import signal
import threading
from pathlib import Path

import numba
import pytest

from safeflow.runtime import jit
from safeflow.runtime.interrupts import deferred_interrupt

ROOT = Path(__file__).parents[2]


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """Makes kernels of one function, each as a new process would, with their own folder as the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "tripling.py"
    source.write_text("def triple(x):\n    return 3.0 * x\n")
    return lambda: jit.Kernel(runpy.run_path(str(source))["triple"], compile_seconds=100.0)


def test_compiling_waits_until_the_work_done_has_paid_for_it(kernel):
    first = kernel()
    for _ in range(9):
        first.charge(10.0)
        assert not first.pays()
    assert first.pays(ahead=11.0)
    first.charge(11.0)
    assert first.pays()


def test_code_on_disk_is_used_as_soon_as_loading_pays(kernel):
    kernel()(1.0)
    later = kernel()
    assert not later.pays(0.5)
    assert later.pays(2.0)
    assert later(2.0) == 6.0
    assert later.pays()


def test_the_same_seconds_do_not_pay_twice_and_a_new_kernel_pays_for_itself(kernel):
    old, other, new = kernel(), kernel(), kernel()
    old.work = other.work = 150.0
    assert not jit.pays([old, other], 0.0)
    old.work = other.work = 1e6
    assert jit.pays([old, other], 0.0)
    assert not jit.pays([old, other, new], 0.0)


def test_a_policy_sets_the_accounts_aside_and_the_outermost_holds(kernel):
    k = kernel()
    with jit.policy("stored"):
        assert not k.pays(1e6)
    with jit.policy("always"), jit.policy("never"):
        assert k.pays()
    k(1.0)
    with jit.policy("never"):
        assert not k.pays(1e6)
    with jit.policy("stored"):
        assert kernel().pays()


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
@pytest.mark.parametrize("damage", ["emptied", "halved", "one byte"])
def test_a_damaged_cache_file_is_replaced(kernel, tmp_path, suffix, damage):
    kernel()(1.0)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 0xFF
    file.write_bytes({"emptied": b"", "halved": data[: len(data) // 2], "one byte": data}[damage])
    second, third = kernel(), kernel()
    assert second(2.0) == 6.0
    assert second.is_loaded
    assert third(2.0) == 6.0
    assert third._code.stats.cache_hits


def test_a_full_disk_only_means_that_nothing_is_kept(kernel):
    resource = pytest.importorskip("resource")
    k, usual = kernel(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2048, usual[1]))
    try:
        value = k(2.0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert (value, k.is_loaded) == (6.0, True)
    assert not kernel().is_stored()


def test_code_that_numba_would_refuse_to_load_does_not_count_as_stored(kernel, tmp_path, monkeypatch):
    kernel()(1.0)
    assert kernel().is_stored()
    with monkeypatch.context() as patch:
        patch.setattr(numba, "__version__", "0.1")
        assert not kernel().is_stored()
    with open(tmp_path / "tripling.py", "a") as source:
        source.write("# a new comment\n")
    assert not kernel().is_stored()


def test_a_kernel_that_cannot_be_compiled_runs_in_python_and_never_pays_again():
    k = jit.Kernel(lambda x: x.as_integer_ratio(), compile_seconds=1.0, cache=False)
    assert k(0.5) == (1, 2)
    assert not k.pays(1e6)


@pytest.mark.parametrize("watched", [True, False])
def test_a_compile_says_so_once_where_a_person_watches_and_loading_is_silent(
    kernel, watched, monkeypatch, capsys
):
    monkeypatch.setattr("safeflow.runtime.jit.kernel.is_watched", lambda: watched)
    kernel()(1.0)
    kernel()(1.0)
    assert capsys.readouterr() == (
        "",
        watched * "safeflow: compiling machine code, about 100 s. Ctrl-C stops it.\n",
    )


def test_ctrl_c_does_not_wait_for_the_compiler_and_a_later_compile_works():
    released, workers = threading.Event(), []

    @jit.intrinsic
    def slow_to_compile():
        @numba.extending.intrinsic
        def one(_):
            if not workers:
                workers.append(threading.current_thread())
                signal.raise_signal(signal.SIGINT)
                released.wait(60)
            return numba.float64(), lambda context, *_: context.get_constant(numba.float64, 1.0)

        return one

    k = jit.Kernel(lambda x: x + slow_to_compile(), compile_seconds=1.0, cache=False)
    with pytest.raises(KeyboardInterrupt), deferred_interrupt(lambda: None):
        k(1.0)
    assert workers[0].is_alive()
    released.set()
    workers[0].join(60)
    assert not k._code.signatures
    assert k(1.0) == 2.0


def test_one_module_holds_every_private_interface_of_numba():
    folders = ("api", "runtime", "numerics", "problems", "solvers", "diagrams", "blocks", "studies")
    private = re.compile(r"(from|import) (numba\.core|llvmlite)|\.as_pointer\(")
    found = [
        file.name
        for top in folders
        for file in (ROOT / top).rglob("*.py")
        if private.search(file.read_text())
    ]
    assert found == ["numba_internals.py"]
