"""How sfstream uses streamz. Whoever has one of its nodes has the methods too."""

from sfstream.stream import methods as methods
