"""Small COMTRADE records, written from arrays."""

import struct

import numpy as np

CODES = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}


def wave(time, peak=14000, frequency=50):
    return np.rint(peak * np.sin(2 * np.pi * (frequency * time[:, None] - np.arange(3) / 3)))


def configuration(rates, form="ASCII", year=1999, limit=32767, multiplier=1):
    ratio = ",1,1,P" * (year > 1991)
    lines = [f"station,relay{f',{year}' * (year > 1991)}", "3,3A,0D"]
    lines += [f"{k},U{p},{p},,V,1,0,0,{-limit},{limit}{ratio}" for k, p in enumerate("ABC", 1)]
    lines += ["50", str(len(rates)), *(f"{rate},{last}" for rate, last in rates)]
    lines += ["01/01/2020,00:00:00.000000"] * 2 + [form] + [str(multiplier)] * (year > 1991)
    return "\n".join(lines) + "\n"


def samples(stamps, counts, form="ASCII"):
    rows = np.column_stack([1 + np.arange(len(counts)), np.rint(stamps), counts]).astype(int)
    if form == "ASCII":
        return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()
    return b"".join(struct.pack(f"<II3{CODES[form]}", *row) for row in rows)
