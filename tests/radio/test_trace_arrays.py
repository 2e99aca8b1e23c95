import itertools

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import eye

from flower_ota.channels.traces import read_trace
from flower_ota.errors import InputError

H = np.random.default_rng(0).normal(size=(5, 2, 3, 4, 2)) @ [1, 1j]
FLAT = H[:, :, 0, 0]
GAINS = abs(FLAT)


def save_hdf5_mat(path, variables):
    """Write what MATLAB's `save -v7.3` does: reversed axes, and complex numbers as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            kind = "char" if isinstance(value, str) else "double"
            array = np.atleast_2d(np.uint16(list(map(ord, value))) if kind == "char" else value).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "a.mat": savemat,
    "hdf5.mat": save_hdf5_mat,
}


@pytest.fixture(params=SAVERS)
def read(request, tmp_path):
    def read(variables, *axes, **settings):
        SAVERS[request.param](tmp_path / request.param, variables)
        return read_trace(tmp_path / request.param, *axes, **settings)

    return read


@pytest.mark.parametrize(
    "variables",
    [
        {"H": FLAT},
        {"arr_0": GAINS},
        {"measurements": GAINS, "fc": 2.4e9, "time": np.arange(5.0), "site": "lab"},
        {"H": FLAT, "distances": [10.0, 20.0], "note": "transmit power was low"},
        {"H_dB": 20 * np.log10(GAINS)},
        {"H": FLAT.reshape(5, 1, 1, 2, 1, 1, 1)},
        {"gains": GAINS[None]},
        {"H_real": FLAT.real, "H_imag": FLAT.imag, "noise": GAINS},
    ],
)
def test_ways_to_store_the_same_gains(read, variables):
    gains = read(variables)
    assert gains.dtype == np.float64
    np.testing.assert_allclose(gains, GAINS)


def test_matlab_structs_and_its_oldest_formats(tmp_path):
    savemat(tmp_path / "struct.mat", {"result": {"H": FLAT, "snr": [1.0, 2.0]}})
    save_hdf5_mat(tmp_path / "hdf5.mat", {"result/H": FLAT, "result/snr": [1.0, 2.0]})
    savemat(tmp_path / "four.mat", {"H": FLAT}, format="4")
    np.savetxt(tmp_path / "ascii.mat", GAINS)
    for name in ("struct", "hdf5", "four", "ascii"):
        np.testing.assert_allclose(read_trace(tmp_path / f"{name}.mat"), GAINS)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        *(({name: GAINS}, "not sound like") for name in ("PL", "P", "H2", "Prx_mW", "pathloss_dB")),
        ({"power": GAINS + 0j}, "not sound like"),
        ({"H": GAINS, "unit": "mW"}, "speaks of power"),
        ({"H": GAINS, "unit": "dB"}, "mentions dB"),
        ({"data_dB": GAINS + 80}, "like a path loss"),
        ({"H_real": FLAT.real}, "not sound like"),
        ({"H_real": FLAT.real, "G_imag": FLAT.imag, "H2": GAINS}, "H_real.*trace-select"),
        ({"note": "empty"}, "no numeric array"),
    ],
)
def test_arrays_that_may_be_no_amplitudes_are_refused(read, variables, message):
    with pytest.raises(InputError, match=message):
        read(variables)


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (H, H),
        (H.reshape(5, 1, 2, 3, 1, 4, 1), H),
        (H[..., 0], H[..., :1]),
        (H[:, :, 0], H[:, :, :1]),
        (H[:, :, :1], H[:, :, :1]),
        (H[:, :1], H[:, :1]),
        (H[:1, :, :, :1], H[:1, :, :, :1]),
        (abs(H), abs(H)),
    ],
)
def test_antennas_and_subcarriers_keep_their_phases(read, stored, expected):
    channel = read({"H": stored}, *expected.shape[2:])
    np.testing.assert_array_equal(channel, expected.astype(complex), strict=True)


@pytest.mark.parametrize(
    ("stored", "axes"),
    [(H, (1, 1)), (H, (4, 3)), (H, (3, 1)), (FLAT, (2, 1)), (H[..., :1], (1, 3))],
)
def test_axes_that_differ_from_the_settings_are_refused(read, stored, axes):
    with pytest.raises(InputError, match=rf"has shape .* antennas = {axes[0]}.*Change those"):
        read({"H": stored}, *axes)


# Each letter is one of our axes, and 1 is an axis of that length.
SIONNA = ["B1NK11S", "BK11N1S", "11NK1BS", "1K11NBS", "1NK1BS", "K11NBS"]
OPEN_TO_DOUBT = ["B1N1K1S", "BN1K11S", "B1K1N1S"]
PARTLY_SQUEEZED = ["B1NK1S", "BNK11S", "B1NKS", "BNK1S"]


def channel_in(layout, sizes):
    """Return a channel with these sizes (B, K, N, S), and the same as it lies in `layout`."""
    channel = np.random.default_rng(0).normal(size=(*sizes, 2)) @ [1, 1j]
    moved = np.einsum(f"BKNS->{layout.replace('1', '')}", channel)
    return channel, np.expand_dims(moved, [i for i, axis in enumerate(layout) if axis == "1"])


@pytest.mark.parametrize("layout", SIONNA + OPEN_TO_DOUBT)
@pytest.mark.parametrize("sizes", [(5, 2, 3, 4), (5, 3, 1, 3), (5, 4, 3, 2)])
def test_sionnas_layouts_are_read(read, layout, sizes):
    channel, stored = channel_in(layout, sizes)
    np.testing.assert_array_equal(read({"H": stored}, *sizes[2:]), channel)


@pytest.mark.parametrize("layout", SIONNA + OPEN_TO_DOUBT + PARTLY_SQUEEZED)
def test_no_equal_sizes_get_two_axes_exchanged(tmp_path, layout):
    refused = set()
    for sizes in itertools.product([2, 3], [2, 3], [1, 2, 3], [1, 2, 3]):
        channel, stored = channel_in(layout, sizes)
        np.save(tmp_path / "h.npy", stored)
        try:
            found = read_trace(tmp_path / "h.npy", *sizes[2:])
        except InputError:
            refused.add(sizes)
        else:
            np.testing.assert_allclose(abs(found).reshape(sizes), abs(channel), err_msg=str(sizes))
    assert ((3, 3, 3, 3) in refused) == (layout not in SIONNA)


@pytest.mark.parametrize("layout", ["BKNS", "1BKNS", "BKNS1", "BKNS111"])
def test_our_own_order_is_read_with_equal_sizes_too(read, layout):
    channel, stored = channel_in(layout, (3, 3, 3, 3))
    np.testing.assert_array_equal(read({"H": stored}, 3, 3), channel)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((5, 1, 2, 3, 1, 1, 4), (3, 4)),  # other antennas
        ((5, 1, 1, 3, 1, 4, 1), (1, 4)),  # other subcarriers
        ((5, 1, 3, 2, 2, 1, 4), (3, 4)),  # devices with two antennas
        ((5, 1, 3, 1, 3, 1, 4), (3, 4)),  # either side could be the server
        ((5, 1, 3, 2, 1, 14, 4), (3, 4)),  # both examples and time steps
        ((1, 1, 1, 3, 1, 23, 1), (1, 1)),  # perhaps an impulse response
        ((5, 1, 3, 3), (3, 1)),  # either axis could be the antennas
    ],
)
def test_layouts_that_can_be_read_in_two_ways_are_refused(read, shape, axes):
    with pytest.raises(InputError, match=r"has shape.*trace-axes"):
        read({"H": np.ones(shape, complex)}, *axes)


@pytest.mark.parametrize("name", SAVERS)
def test_truncated_containers_are_refused(tmp_path, name):
    SAVERS[name](path := tmp_path / name, {"H": FLAT})
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="damaged"):
        read_trace(path)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}]), "pickled"),
        (np.array(["0.5"]), "numeric"),
        (np.ones((2, 2, 2)), "shape"),
        (np.ones((0, 2)), "shape"),
        (np.array([[1, np.nan]]), r"\[0, 1\]: nan"),
        (-GAINS, "decibels"),
        (np.column_stack([range(5), GAINS]), "index"),
    ],
)
def test_bad_arrays_are_refused(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_trace(tmp_path / "a.npy")


@pytest.mark.parametrize("length", [0, 20, -1])
def test_truncated_arrays_are_refused(tmp_path, length):
    np.save(path := tmp_path / "a.npy", GAINS)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match="damaged"):
        read_trace(path)


WORKSPACE = {f"constant_{k}": 1.0 for k in range(30)} | {f"H_{k}": k * FLAT for k in range(1, 12)}


def test_a_workspace_lists_all_its_arrays_and_gives_the_one_selected(read):
    with pytest.raises(InputError, match=r"holds H_1 \(5, 2\).*H_11 \(5, 2\)\. .*trace-select"):
        read(WORKSPACE)
    with pytest.raises(InputError, match="matches several"):
        read(WORKSPACE, select="H_*")
    np.testing.assert_allclose(read(WORKSPACE, select="H_2"), 2 * GAINS)
    stacked = read(WORKSPACE, select="H_*", axes="devices,blocks,[1]")
    np.testing.assert_allclose(stacked, np.outer(GAINS[:, 1], range(1, 12)))


@pytest.mark.parametrize(
    ("variables", "settings"),
    [
        ({"Hre": H.real, "Him": H.imag}, {"select": "Hre + jHim"}),
        ({"a_im": H.imag, "a_re": H.real, "H": H[::-1]}, {"select": "a_*"}),
        (
            {"H": np.stack([H.real, H.imag])},
            {"axes": "complex,blocks,devices,antennas,subcarriers"},
        ),
        ({"H": H.T}, {"axes": "subcarriers, antennas, devices, blocks"}),
        ({"H": H.swapaxes(1, 2)[:, None]}, {"axes": "blocks,antennas,devices,subcarriers"}),
        (
            {"H": H.reshape(5, 2, 3, 2, 2)},
            {"axes": "blocks,devices,antennas,subcarriers,subcarriers"},
        ),
        ({"H": H[:, [1, 1, 1, 0]]}, {"axes": "blocks,devices[3,0],antennas,subcarriers"}),
        ({"H": H.repeat(2, axis=3)}, {"axes": "blocks,devices,antennas,subcarriers[::2]"}),
    ],
)
def test_the_settings_say_what_an_array_holds(read, variables, settings):
    np.testing.assert_array_equal(read(variables, 3, 4, **settings), H)


@pytest.mark.parametrize(
    ("unit", "stored"),
    [("power", GAINS**2), ("db", 20 * np.log10(GAINS)), ("loss-db", -20 * np.log10(GAINS))],
)
def test_a_unit_overrides_names_and_texts(read, unit, stored):
    np.testing.assert_allclose(read({"P": stored, "unit": "mW"}, unit=unit), GAINS)


@pytest.mark.parametrize(
    "axes",
    [
        *(
            "blocks",
            "blocks,users",
            "blocks,devices,antennas",
            "blocks,antennas",
            "complex,devices",
        ),
        *(f"blocks,devices[{index}]" for index in ("2", "0:3", "1:1", "-1", "::0", "a")),
        "blocks,[0:2]",
    ],
)
def test_axes_that_do_not_fit_are_refused(axes):
    with pytest.raises(InputError, match="trace-axes"):
        read_trace(GAINS, axes=axes)


def test_sionnas_examples_and_time_steps_can_both_be_blocks():
    channel, _ = channel_in("BKNS", (6, 2, 3, 4))
    stored = np.einsum("etkns->enkts", channel.reshape(2, 3, 2, 3, 4))[:, None, :, :, None]
    axes = "blocks,[0],antennas,devices,[0],blocks,subcarriers"
    np.testing.assert_array_equal(read_trace(stored, 3, 4, axes=axes), channel)


def test_deepmimos_users_as_an_array_and_in_cells(tmp_path):
    users = np.random.default_rng(0).normal(size=(12, 1, 3, 4, 2)) @ [1, 1j]
    cells = np.array([{"channel": user, "loc": [1.0, 2.0, 3.0]} for user in users])
    others = {"sparse": np.array([eye(2)], object), "empty": {}}
    savemat(path := tmp_path / "a.mat", {"data": np.array([{"user": cells}])} | others)
    with pytest.raises(InputError, match=r"holds data\{\*\}.user\{\*\}.channel \(1, 3, 4\), data"):
        read_trace(path, 3, 4)
    axes = "devices[9:12],[0],antennas,subcarriers"
    from_cells = read_trace(path, 3, 4, select="data{1}.user{*}.channel", axes=axes)
    for found in (from_cells, read_trace(users, 3, 4, axes=axes)):
        np.testing.assert_array_equal(found, users[None, 9:, 0])


def test_cells_in_matlabs_hdf5(tmp_path):
    save_hdf5_mat(path := tmp_path / "a.mat", {"#refs#/b": FLAT[:, :1], "#refs#/a": FLAT[:, 1:]})
    with h5py.File(path, "r+") as file:
        cells = [[file["#refs#/b"].ref], [file["#refs#/a"].ref]]
        file.create_dataset("H", data=cells, dtype=h5py.ref_dtype)
    np.testing.assert_allclose(read_trace(path, select="H{*}", axes="devices,blocks"), GAINS)


@pytest.mark.parametrize("name", ["a.h5", "a.mat"])
@pytest.mark.parametrize("fields", ["r,i", "real,imag", "im,re"])
def test_plain_hdf5_keeps_its_axes(tmp_path, name, fields):
    parts = [H.imag, H.real] if fields == "im,re" else [H.real, H.imag]
    with h5py.File(tmp_path / name, "w") as file:
        file["site/run 1/H"] = np.rec.fromarrays(parts, names=fields)
        file["site/note"], file["site/up"] = "a café", h5py.SoftLink("/site")
    for select in (None, "/site/run 1/H", "site.run 1.H"):
        np.testing.assert_array_equal(read_trace(tmp_path / name, 3, 4, select=select), H)


def test_a_unit_in_an_hdf5_attribute_is_not_passed_over(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("H", data=GAINS).attrs["Units"] = "mW"
    with pytest.raises(InputError, match=r"speaks of power.*trace-unit"):
        read_trace(tmp_path / "a.h5")


def test_octaves_hdf5_has_its_axes_reversed(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file["s/type"], file["s/value/H/type"] = (
            np.bytes_("scalar struct"),
            np.bytes_("complex matrix"),
        )
        file["s/value/H/value"] = np.rec.fromarrays([H.T.real, H.T.imag], names="real,imag")
        file["site/type"], file["site/value"] = np.bytes_("string"), np.int8([[108], [97], [98]])
    for select in (None, "s.H"):
        np.testing.assert_array_equal(read_trace(tmp_path / "a.mat", 3, 4, select=select), H)


@pytest.mark.parametrize("name", ["early.mat", "no-suffix"])
def test_matlabs_hdf5_is_known_whatever_version_its_header_names(tmp_path, name):
    save_hdf5_mat(path := tmp_path / name, {"H": FLAT})
    path.write_bytes(path.read_bytes().replace(b"MATLAB 7.3", b"MATLAB 7.0", 1))
    np.testing.assert_allclose(read_trace(path), abs(FLAT))


@pytest.mark.parametrize("size", [512, 4096])
def test_plain_hdf5_is_known_behind_a_user_block(tmp_path, size):
    with h5py.File(path := tmp_path / "capture.dat", "w", userblock_size=size) as file:
        file["H"] = FLAT
    np.testing.assert_allclose(read_trace(path), abs(FLAT))
