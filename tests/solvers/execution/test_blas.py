import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

from fcblock import presets
from solvers.execution.blas import one_blas_thread
from solvers.execution.blocks import Answer
from solvers.execution.driver import Driver, Execution, point_by_point
from solvers.execution.points import Sweep


def blas_threads(*_):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_tasks_of_a_sweep_get_one_thread_each_and_a_lone_task_gets_all():
    def count(*_):
        return Answer({"threads": xr.Variable((), max(blas_threads()))})

    def threads(biases):
        solver = point_by_point(count, lambda *_: [])
        driver = Driver("count", presets.transistor(), Sweep({"bias": biases}), Execution(1))
        return driver.run(solver, {}).threads.values.tolist()

    with threadpool_limits(2, "blas"):
        assert threads([1, 2]) == [1, 1]
        assert threads([1]) == [2]


def test_the_last_of_overlapping_calls_restores_the_threads():
    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, "blas"):
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert blas_threads() == {1}
        assert blas_threads() == {2}
