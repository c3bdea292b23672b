"""How near the hot loops are to the machine's limit: the adaptive test's and the kernel tests'
matrix products, and the SVM's kernel.

    python benchmarks/products.py

On one thread. A profiler cannot see the @ operator, so the library is loaded with each of its
products wrapped in a stopwatch.
"""

import ast
import time
import timeit
import warnings
from collections import Counter
from importlib.machinery import SourceFileLoader
from typing import Any

import numpy as np
from scale import sample
from threadpoolctl import threadpool_limits

totals: Counter[str] = Counter()
multiply = np.matmul


def timed_product(left: Any, right: Any, **options: Any) -> Any:
    if not (isinstance(left, np.ndarray) and isinstance(right, np.ndarray)):
        return left @ right
    start = time.perf_counter_ns()
    product = multiply(left, right, **options)
    totals["nanoseconds"] += time.perf_counter_ns() - start
    totals["flops"] += 2 * product.size * left.shape[-1]
    return product


class Wrapper(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if not isinstance(node.op, ast.MatMult):
            return node
        return ast.Call(ast.Name("timed_product", ast.Load()), [node.left, node.right], [])


def wrap_the_library() -> None:
    load = SourceFileLoader.exec_module

    def wrapped(loader: Any, module: Any) -> None:
        if not module.__name__.startswith("misspec."):
            return load(loader, module)
        tree = ast.fix_missing_locations(
            Wrapper().visit(ast.parse(loader.get_source(module.__name__)))
        )
        module.timed_product = timed_product
        exec(compile(tree, loader.path, "exec"), vars(module))

    SourceFileLoader.exec_module = wrapped  # type: ignore[method-assign, assignment]
    np.matmul = timed_product  # type: ignore[assignment]


def rate() -> float:
    return totals["flops"] / totals["nanoseconds"]


def kernel_share(peak: float, rows: int = 10**6, centres: int = 500, width: int = 20) -> float:
    """The limit is the product at the peak, and one `exp` for each cell in the first cache."""
    from misspec.methods.kernels import Kernel

    rng, kernel = np.random.default_rng(0), Kernel("gaussian", 6.0)
    points, support = rng.normal(size=(width, rows)), rng.normal(size=(centres, width))
    ours = timeit.repeat(
        lambda: kernel.roughly(lambda span: points[:, span], rows, support, np.ones(centres)),
        number=1,
    )
    cells, out = -rng.random((2, 4096), dtype=np.float32)
    exp = min(timeit.repeat(lambda: np.exp(cells, out=out), number=1000)) / (1000 * len(cells))
    return rows * centres * (exp + 2 * (width + 3) / (1e9 * peak)) / min(ours)


def main() -> None:
    warnings.simplefilter("ignore")
    wrap_the_library()
    from misspec import spec_test

    square, rates = np.ones((2000, 2000), dtype=np.float32), []
    for _ in range(5):
        totals.clear()
        timed_product(square, square)
        rates.append(rate())
    print(f"peak in single precision: {max(rates):.0f} Gflop/s")
    spec_test("y ~ .", sample(1000))
    for method, rows in (*(("adaptive", n) for n in (500, 10**4, 10**5, 10**6)), ("gp", 5000)):
        data = sample(rows)
        totals.clear()
        start = time.perf_counter_ns()
        spec_test("y ~ .", data, method=method)
        share = totals["nanoseconds"] / (time.perf_counter_ns() - start)
        speed = rate() / max(rates)
        print(f"{method}, {rows:,} rows: {share:.0%} of the time, at {speed:.0%} of the peak")
    print(f"the SVM's kernel: {kernel_share(max(rates)):.0%} of its limit")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
