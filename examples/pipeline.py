"""Three programs in a row, each reading the one before: count, square, add up."""

import anyio

from asyncbef import Host

COUNT = '"d">:.1-:v\n   ^     _@'
SQUARE = ">&:1+!#@_:*.v\n^           <"
ADD_UP = ">&:1+#v_$.@\n^    +<"


async def main() -> None:
    async with Host() as host:
        numbers = host.spawn(COUNT)
        squares = host.spawn(SQUARE, stdin=numbers.stdout)
        total = host.spawn(ADD_UP, stdin=squares.stdout)
        result = await total.communicate()
    print("The squares of 1 to 100 add up to", result.check().text.strip())


if __name__ == "__main__":
    anyio.run(main)
