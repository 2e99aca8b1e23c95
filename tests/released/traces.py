"""Runs on one measured channel in each format of file."""

from pathlib import Path

import h5py
import numpy as np
from scipy.io import savemat

from tests.released import commands


def _channel(*axes):
    """Complex coefficients for 4 blocks and 3 devices."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, 4, 3, *axes))
    return real + 1j * imaginary


def _excel_csv(path):
    decibels = 20 * np.log10(abs(_channel()))
    rows = [";".join([str(t), *(f"{x:.2f}" for x in row)]) for t, row in enumerate(decibels)]
    text = "\r\n".join(["Block;Küche (dB);Büro (dB);Tür (dB)", *rows]).replace(".", ",")
    Path(path).write_bytes(text.encode("cp1252"))


def _matlab_73(path):
    channel = _channel(2, 4).T
    pairs = np.rec.fromarrays([channel.real, channel.imag], names="real,imag")
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("H", data=pairs).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


FILES = {
    "excel.csv": (_excel_csv, ""),
    "complex.txt": (lambda path: np.savetxt(path, _channel()), ""),
    "named.npz": (lambda path: np.savez(path, H=_channel(), time=np.arange(4), fc=3.5e9), ""),
    "struct.mat": (lambda path: savemat(path, {"data": {"gains": abs(_channel())}}), ""),
    "antennas.npy": (lambda path: np.save(path, _channel(3)), "--antennas 3"),
    "subcarriers.npy": (lambda path: np.save(path, _channel(1, 2)), "--subcarriers 2"),
    "spare-axes.npy": (
        lambda path: np.save(path, _channel(2, 4, 1)),
        "--antennas 2 --subcarriers 4",
    ),
    "version-7.3.mat": (_matlab_73, "--antennas 2 --subcarriers 4"),
}


def _log_with_a_gap(path):
    rows = [[f"{x:.1f}" for x in row] for row in 20 * np.log10(abs(_channel()))]
    rows[2][1] = ""
    lines = [f"2024-05-0{t + 1} 12:00,{','.join(row)},{20 + t}" for t, row in enumerate(rows)]
    Path(path).write_text("\n".join(["time,RSSI_1,RSSI_2,RSSI_3,celsius", *lines]))


def _hdf5(path):
    with h5py.File(path, "w") as file:
        file["site/H"], file["site/noise"] = _channel(), np.ones((4, 3))


# Version 0.2.0 added the settings that say how to read these.
STATED_FILES = {
    "log.csv": (_log_with_a_gap, "--trace-select RSSI_* --trace-unit db"),
    "power.txt": (lambda path: np.savetxt(path, abs(_channel()) ** 2), "--trace-unit power"),
    "loss.npy": (lambda path: np.save(path, 10 * abs(_channel())), "--trace-unit loss-db"),
    "turned.npy": (lambda path: np.save(path, _channel().T), "--trace-axes devices,blocks"),
    "part.npy": (
        lambda path: np.save(path, _channel(5)),
        "--trace-axes blocks,devices,antennas[1:3] --antennas 2",
    ),
    "apart.npz": (
        lambda path: np.savez(path, I=_channel().real, Q=_channel().imag),
        "--trace-select I+jQ",
    ),
    "groups.h5": (_hdf5, "--trace-select site/H"),
}


def run(name, more=""):
    write, flags = (FILES | STATED_FILES)[name]
    write(name)
    common = "--devices 3 --blocks 4 --seed 1 --snr-db 0"
    return commands.run(f"{common} --trace {name} {flags} {more}")
