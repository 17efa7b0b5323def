"""Small values as the digits of one number, each in a base of its own, so that no fraction of a bit is lost."""

from vcm.codec.bitstream.headers import MAX_LENGTH_BYTES, read_length, write_length

_NUMBER_WIDTHS = 20


class DigitWriter:
    def __init__(self) -> None:
        self._number, self._place = 0, 1

    def put(self, value: int, base: int) -> int:
        """Write the nearest value that the base has, and give it."""
        value = min(max(int(value), 0), base - 1)
        self._number += value * self._place
        self._place *= base
        return value

    def put_number(self, value: int) -> None:
        """Any value from 0 to a million, the small ones cheaply."""
        width = self.put((value + 1).bit_length() - 1, _NUMBER_WIDTHS)
        self.put(value + 1 - (1 << width), 1 << width)

    def to_bytes(self) -> bytes:
        """Never empty, since a rate of nothing has no place on a chart."""
        return self._number.to_bytes(max(1, (self._number.bit_length() + 7) // 8), "little")


class DigitReader:
    def __init__(self, data: bytes) -> None:
        self._number = int.from_bytes(data, "little")

    def get(self, base: int) -> int:
        self._number, value = divmod(self._number, base)
        return value

    def get_number(self) -> int:
        width = self.get(_NUMBER_WIDTHS)
        return (1 << width) + self.get(1 << width) - 1


def length_prefixed(data: bytes) -> bytes:
    return write_length(len(data)) + data


def split_prefixed(data: memoryview) -> tuple[memoryview, memoryview]:
    """What `length_prefixed` was given, and what follows it."""
    length, start = read_length(bytes(data[:MAX_LENGTH_BYTES]), 0)
    return data[start : start + length], data[start + length :]
