"""A SIMD version of `rewards.glance`, which reads four cells at once with bit-identical results."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir

from rhltl_gym.envs.rewards import RewardProcess, glance
from rhltl_gym.jit.compiling import faster_than

WIDTH = 4

_DOUBLE, _SINGLE, _WORD = ir.DoubleType(), ir.FloatType(), ir.IntType(32)


def _lanes(*numbers: int) -> ir.Constant:
    return ir.Constant(ir.VectorType(_WORD, len(numbers)), numbers)


def _repeated(builder: Any, value: Any) -> Any:
    """Emit code for a vector that has `value` in every lane."""
    vector = builder.insert_element(ir.VectorType(value.type, WIDTH)(ir.Undefined), value, _WORD(0))
    return builder.shuffle_vector(vector, vector, _lanes(*[0] * WIDTH))


def _fields(builder: Any, addresses: list[Any]) -> tuple[Any, Any, Any]:
    """Emit code that loads four `rewards.CELL` records as vectors of births, values and episodes."""
    as_words = ir.VectorType(_WORD, 4).as_pointer()
    cells = [builder.load(builder.bitcast(address, as_words), align=8) for address in addresses]
    halves = [builder.shuffle_vector(*cells[first : first + 2], _lanes(*range(8))) for first in (0, 2)]
    births = builder.shuffle_vector(*halves, _lanes(0, 1, 4, 5, 8, 9, 12, 13))
    values = builder.shuffle_vector(*halves, _lanes(2, 6, 10, 14))
    return (
        builder.bitcast(births, ir.VectorType(_DOUBLE, WIDTH)),
        builder.bitcast(values, ir.VectorType(_SINGLE, WIDTH)),
        builder.shuffle_vector(*halves, _lanes(3, 7, 11, 15)),
    )


def _glance_in_turn(
    cells: np.ndarray, visible: np.ndarray, shown: np.ndarray, slot: int, numbers: Any
) -> int:
    """Do the work of `glance_at_four` one cell at a time, without vector instructions."""
    decay, time, episode, per_unit = numbers
    process, wrong = RewardProcess(0, 0, decay, 0, 0, 0), 0
    for lane in range(WIDTH):
        held, is_right = glance(process, cells[visible[slot + lane] + 1], episode, time)
        shown[slot + lane] = held * per_unit
        wrong |= (not is_right) << lane
    return wrong


@faster_than(_glance_in_turn)
def glance_at_four(typing_context: Any, cells: Any, visible: Any, shown: Any, slot: Any, numbers: Any) -> Any:
    """Write to `shown` the rewards of the four visible cells from `slot` on, multiplied by `per_unit`.

    Returns a bit set of the cells that are out of date, and so need `rewards.renew`. `numbers` is (decay,
    time, episode, per_unit), as float64, float64, uint32 and float32.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cells, visible, shown = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args, arguments[:3], strict=False)
        )
        slot = arguments[3]
        decay, time, episode, per_unit = (
            _repeated(builder, builder.extract_value(arguments[4], place)) for place in range(4)
        )
        states = [builder.load(builder.gep(visible, [builder.add(slot, slot.type(k))])) for k in range(WIDTH)]
        after_barren = builder.gep(cells, [_WORD(1)])
        births, values, episodes = _fields(builder, [builder.gep(after_barren, [state]) for state in states])

        zeros, age = births.type([0.0] * WIDTH), builder.fsub(time, births)
        is_born = builder.fcmp_ordered(">=", age, zeros)
        lost = builder.fmul(decay, builder.select(is_born, age, zeros))
        left = builder.fsub(builder.fpext(values, births.type), lost)
        held = builder.fptrunc(builder.select(is_born, left, zeros), values.type)
        target = builder.bitcast(builder.gep(shown, [slot]), values.type.as_pointer())
        builder.store(builder.fmul(held, per_unit), target, align=4)
        is_old = builder.icmp_unsigned("!=", episodes, episode)
        is_wrong = builder.or_(is_old, builder.fcmp_unordered("<=", left, zeros))
        return builder.zext(builder.bitcast(is_wrong, ir.IntType(WIDTH)), ir.IntType(64))

    kinds = numba.types.Tuple([numba.float64, numba.float64, numba.uint32, numba.float32])
    return numba.int64(cells, visible, shown, numba.int64, kinds), generate
