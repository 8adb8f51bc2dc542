"""Forward and backward substitution with the factors of the multifrontal method.

The factors are a sequence of panels. Each comes from eliminating a few unknowns x from

    | A    B | |x|   |f|
    | B^T  D | |y| = |g|,

and holds the rows [A^-1, A^-1 B]. Its `label` is the number of those rows, and its list of unknowns
has x and then y. Vectors are split into real and imaginary parts, so that a real panel needs only
real arithmetic. `work` is scratch space for that: two rows as long as the widest panel.

For a block of vectors, the same steps are matrix products (GEMM). The panels of one front follow
each other, and their lists of unknowns are tails of one list. So the front's rows of the block are
gathered only once, into `work`, which then has the shape (2, widest panel, columns). For real
panels the block is viewed as real, with two columns for each vector.
"""

import numpy as np

from hdg_fenicsx.linalg.blas import gemm
from hdg_fenicsx.linalg.dense_ldlt import copy
from hdg_fenicsx.linalg.direct.frontal_kernel import Blocks
from hdg_fenicsx.runtime.numba_jit import compiled_helper, compiled_loop


@compiled_loop
def forward(panels: Blocks, vector: np.ndarray, work: np.ndarray) -> None:
    """Replace (f, g) in `vector` by (A^-1 f, g - B^T A^-1 f), for each panel from the first."""
    for block in panels.table:
        dofs, height = panels.dofs[block.dof_start : block.dof_stop], block.label
        is_loaded = False  # a point source leaves f = 0 in most panels, which are skipped
        for i in range(height):
            is_loaded |= vector[dofs[i]] != 0
        if is_loaded:
            # A is symmetric, so f^T times the panel gives both A^-1 f and B^T A^-1 f.
            real, imag = work[0, : len(dofs)], work[1, : len(dofs)]
            real.fill(0)
            imag.fill(0)
            for i in range(height):
                row, f = panels.values[block.start + i * len(dofs) :], vector[dofs[i]]
                for j in range(len(dofs)):
                    real[j] += row[j] * f.real
                    imag[j] += row[j] * f.imag
            for j in range(len(dofs)):
                value = real[j] + 1j * imag[j]
                vector[dofs[j]] = value if j < height else vector[dofs[j]] - value


@compiled_loop
def backward(panels: Blocks, vector: np.ndarray, work: np.ndarray) -> None:
    """Replace A^-1 f in `vector` by x = A^-1 f - A^-1 B y, for each panel from the last."""
    for panel in range(len(panels.table) - 1, -1, -1):
        block = panels.table[panel]
        height, width = block.label, block.dof_stop - block.dof_start
        y_dofs = panels.dofs[block.dof_start + height : block.dof_stop]
        real, imag = work[0], work[1]
        for j in range(len(y_dofs)):
            real[j], imag[j] = vector[y_dofs[j]].real, vector[y_dofs[j]].imag
        for i in range(height):
            row = panels.values[block.start + i * width + height :]
            dot_real = dot_imag = 0.0
            for j in range(len(y_dofs)):
                dot_real += row[j] * real[j]
                dot_imag += row[j] * imag[j]
            vector[panels.dofs[block.dof_start + i]] -= dot_real + 1j * dot_imag


@compiled_loop
def forward_block(panels: Blocks, block: np.ndarray, work: np.ndarray) -> None:
    """Do what `forward` does, for all columns of `block` at once."""
    table, first = panels.table, 0
    while first < len(table):
        last = first
        while last + 1 < len(table) and table[last + 1].dof_stop == table[first].dof_stop:
            last += 1
        dofs = panels.dofs[table[first].dof_start : table[first].dof_stop]
        eliminated = table[last].dof_start + table[last].label - table[first].dof_start
        if _has_load(block, dofs[:eliminated]):
            front = work[0, : len(dofs)]
            for i in range(len(dofs)):
                copy(block[dofs[i]], front[i])
            for panel in table[first : last + 1]:
                rows, height = front[panel.dof_start - table[first].dof_start :], panel.label
                matrix = panels.values[panel.start : panel.stop].reshape(height, len(rows))
                f = work[1, :height]
                for i in range(height):
                    copy(rows[i], f[i])
                gemm(1.0, matrix[:, :height], True, f, 0.0, rows[:height])
                gemm(-1.0, matrix[:, height:], True, f, 1.0, rows[height:])
            for i in range(len(dofs)):
                copy(front[i], block[dofs[i]])
        first = last + 1


@compiled_loop
def backward_block(panels: Blocks, block: np.ndarray, work: np.ndarray) -> None:
    """Do what `backward` does, for all columns of `block` at once."""
    table, last = panels.table, len(panels.table) - 1
    while last >= 0:
        first = last
        while first and table[first - 1].dof_stop == table[last].dof_stop:
            first -= 1
        dofs = panels.dofs[table[first].dof_start : table[first].dof_stop]
        front = work[0, : len(dofs)]
        for i in range(len(dofs)):
            copy(block[dofs[i]], front[i])
        for index in range(last, first - 1, -1):
            panel = table[index]
            rows, height = front[panel.dof_start - table[first].dof_start :], panel.label
            matrix = panels.values[panel.start : panel.stop].reshape(height, len(rows))
            gemm(-1.0, matrix[:, height:], False, rows[height:], 1.0, rows[:height])
        for i in range(table[last].dof_start + table[last].label - table[first].dof_start):
            copy(front[i], block[dofs[i]])
        last = first - 1


@compiled_helper
def _has_load(block: np.ndarray, dofs: np.ndarray) -> bool:
    """Return whether any of these rows of the block has an entry that is not zero."""
    for dof in dofs:
        for value in block[dof]:
            if value != 0:
                return True
    return False
