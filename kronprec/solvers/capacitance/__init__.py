"""The capacitance matrix method: a blur is solved by FFT, and only the rows at its edges and gaps are iterated on."""
