import csv
import io
import itertools
import re

import numpy as np
import pytest

from flower_ota.channels.traces import read_trace
from flower_ota.errors import InputError

GAINS = np.array([[0.5, 1.25], [2.0, 0.75], [0.25, 1.0]])
BODY = "0.5,1.25\n2,0.75\n0.25,1\n"
INDEXED = "0,0.5,1.25\n1,2,0.75\n2,0.25,1\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **settings):
        (tmp_path / "trace.csv").write_bytes(text.encode(encoding))
        return read_trace(tmp_path / "trace.csv", **settings)

    return read


@pytest.mark.parametrize(
    "text",
    [
        BODY,
        "a,b\n" + BODY,
        "sep=,\nDevice 1 ,Device 2 \n" + BODY,
        "Measured at 2.4 GHz and 30 dB\n\n" + BODY,
        "Gains, not in dB\na (linear),b (linear)\n" + BODY,
        "# run 3, lab\n% note\na,b\n# more\n" + BODY + "# end\n",
        "0,1\n" + BODY,
        "a,b,notes\n0.5,1.25,\n2,0.75,door open\n0.25,1\n",
        "a,b,notes\n0.5,1.25,start\n2,0.75,\n0.25,1,\n",
        'a,b,notes\n0.5,1.25,"door open\n2,0.75,shut\n0.25,1,"wet"\n',
        'a,b,notes\n0.5,1.25,"\n2,0.75,door\n0.25,1,"\n',
        'a,b,notes\n0.5,1.25,door "A\n2,0.75,shut\n0.25,1,door B"\n',
        '# the door is,"open\n' + BODY + '# until here"\n',
        ",0,1\n" + INDEXED,
        ",a,b\n" + INDEXED,
        ",a,b\nmon,0.5,1.25\ntue,2,0.75\nwed,0.25,1\n",
        "Unnamed: 0,a,b\n" + INDEXED,
        "Devices,2,\n\nTime (s),a,b\n" + INDEXED,
        "block,1,2\n" + INDEXED,
        "t,a,b\ns,-,-\n" + INDEXED,
        "# block a b\n" + INDEXED.replace(",", " "),
        "a,b,timeStamp\n" + BODY.replace("\n", ",2024-05-01 12:00:00\n"),
        *(BODY.replace(",", separator) for separator in [";", "\t", "   ", ", ", " , ", ",\t"]),
        *(BODY.replace(",", separator).replace(".", ",") for separator in ";\t "),
        '"0,5","1,25"\n"2","0,75"\n"0,25","1"',
        ",0.5,1.25,\n\n,,,\n,2,0.75,\n,2.5E-1,+1,\n",
        "0.5,1.25 # first\n2,0.75\n0.25,1\n",
        "0.3+0.4j,(-0.75-1j)\n-2,0.75i\n0.15 − 0.2i,0.6+-0.8J\n",
        "0.3 + 0.4i  1.25\n-2  0.75\n0.25  1\n",
    ],
)
def test_ways_to_write_the_same_gains(read, text):
    np.testing.assert_allclose(read(text), GAINS)


def test_excel_unicode_text(read):
    text = ("Gerät 1,Gerät 2\n" + BODY).replace(",", "\t").replace("\n", "\r\n")
    np.testing.assert_array_equal(read(text, "utf-16"), GAINS)


@pytest.mark.parametrize(
    "header", ["a_db,b_db", "a (dB),b [dB]", "gain1dB,gain2dB", "a,b\ndB,dB", "# a dB,b dB"]
)
def test_decibels_become_amplitudes(read, header):
    np.testing.assert_allclose(read(f"{header}\n-20,0\n20,-inf\n"), [[0.1, 1], [10, 0]])


@pytest.mark.parametrize(
    ("text", "gains"),
    [
        ("a dB,feedback\n20,20\n", [[10, 20]]),
        ("a (dB) b (dB)\n20 40\n", [[10, 100]]),
        ("channel gain in dB\n20\n-20\n", [[10], [0.1]]),
        ("Measured at 10 dB\n0.5\n2\n", [[0.5], [2]]),
        ("gain\n0.5\n2\n", [[0.5], [2]]),
        ('"0,5"\n"2,5"\n', [[0.5], [2.5]]),
        ("a,b\n0,5\n3,2\n", [[0, 5], [3, 2]]),
        ("gain 1,gain 2\n" + "0,0.5\n1,0.5\n2,0.5", [[0, 0.5], [1, 0.5], [2, 0.5]]),
    ],
)
def test_a_header_settles_what_columns_mean(read, text, gains):
    np.testing.assert_allclose(read(text), gains)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("shape", [(20,), (20, 3), (1, 3)])
def test_whatever_numpy_saves(tmp_path, delimiter, shape):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    for array in (real + 1j * imaginary, np.abs(real).astype(">f4")):
        np.savetxt(tmp_path / "a.txt", array, delimiter=delimiter, header="A measurement")
        np.save(tmp_path / "a.npy", array)
        for name in ("a.txt", "a.npy"):
            gains = read_trace(tmp_path / name)
            assert gains.dtype == np.float64
            np.testing.assert_allclose(gains, np.abs(array).reshape(len(array), -1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows"),
        ("time\n0\n1\n", "only index"),
        ("0.5,1\n-3.5,1\n", "line 2, column 1: '-3.5' is negative.*dB"),
        ("1+2j,-3.5\n", "'-3.5' is negative"),
        *((f"{bad},1.5\n" + BODY, "line 1, column 1") for bad in ["NaN", "", "#N/A", "x0.5"]),
        *((BODY + f"{bad},1.5\n", "line 4, column 1") for bad in ["inf", "1e999", "#REF!", "1_0"]),
        ("nan,nan\n" + BODY, "line 1, column 1: 'nan'"),
        ("0.5x\n0.6\n", "line 1, column 1"),
        (BODY + "0.5\n", "line 4: 1 values"),
        ("0.5\n" + BODY, "line 2: 2 values"),
        ("a,b,c\n" + BODY, "line 2: 2 values.*line 1 has 3"),
        ("time device 1\n0.1 0.5\n0.4 0.7\n", "line 1 has 3"),
        ("a,b\n0.5,n/a\n0.7,n/a\n", "line 2, column 2"),
        (INDEXED, "column 1 runs 0, 1"),
        ("k,a,b\n" + INDEXED, "column 1 runs 0, 1"),
        ("0.0,0.5\n0.1,0.7\n0.2,0.6\n", "like an index"),
        ("1700000000.1,0.5\n1700000000.4,0.7\n", "like an index"),
        ("1700000000.1,0.5\n1700000000.4,0.7\n1699996400.6,0.6\n", "like an index"),
        ('a,b,note\n0.5,1,"door\n\nopen"\n-3.5,1,x\n', "line 5, column 1"),
        ('a,b\n0.5,1\n"0.5\n0.7",1\n', "line 3, column 1"),
        ("1,2\n" + BODY, "names or gains"),
        ("0,5\n1,25\n", "decimal commas"),
        ("0,5,1,205\n1,25,0,75\n", "decimal commas"),
        ("0.5;1,250\n", "one decimal mark"),
        ("(1,2) (3,4)\n", "no rows|line 1"),
        ("Gains in dB\n" + BODY, "line 1 mentions dB"),
        ("Gain dB\n" + BODY.replace(",", " "), "may be a title"),
        ("Time series\n" + BODY.replace(",", " "), "line 4.*falls from 2 to 0.25"),
        ("a dB,b dB\n1+2j,3\n", "is complex.*trace-unit = amplitude"),
        ("block,device,gain\n0,0,0.5\n0,1,0.7\n", "lists devices"),
        *(
            (f"a,{name}\n" + BODY, "not sound like an amplitude")
            for name in ["rx_dBm", "path loss (dB)", "h_imag", "power"]
        ),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_bad_or_ambiguous_tables_are_refused(read, text, message):
    with pytest.raises(InputError, match=rf"trace\.csv.*({message})"):
        read(text)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *(("Gerät", encoding) for encoding in ("cp1252", "cp850", "mac_roman")),
        ("Urządzenie", "cp1250"),
        ("Устройство", "cp1251"),
        ("Συσκευή", "cp1253"),
        ("设备", "gbk"),
        ("端末", "cp932"),
        ("デバイス", "cp932"),
        ("장치", "cp949"),
    ],
)
def test_excels_code_pages(read, name, encoding):
    text = f"{name} 1;{name} 2\n" + BODY.replace(",", ";").replace(".", ",")
    np.testing.assert_array_equal(read(text, encoding), GAINS)


QUANTITIES = """\
PL#;pl_#;PathLoss#;path_loss_#;Loss #;L#;Lp#;FSPL#;att#;Attenuation #;Dämpfung #;Pérdida #
P#;p_#;Pr#;Prx#;P_rx #;pow#;Pwr#;rxpower#;power gain #;RSS#;RSSI #;RSRQ#;signal strength #
phone# (W);phone# [mW];phone#_mW;phone# (µW);phone# (W/Hz);phone#_W;watts#;phone# dBm
h#^2;h#**2;h#²;abs(h#)^2;abs2(h#);h2_#;h#_sq;h# squared;mag2_#;h#*conj(h#);1/h#;log10(h#)
|h#|^2;|h#|²;|h#|2;beta#;E#;Leistung #;XYZ#;Pavg#;rx level #"""


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_no_spelling_of_loss_or_power_passes_for_amplitudes(read, encoding):
    for name in re.split("[;\n]", QUANTITIES):
        header = ",".join(name.replace("#", k) for k in "13")
        for text in (f"{header}\n{BODY}", f"# {header}\n{BODY}", f"time,{header}\n{INDEXED}"):
            with pytest.raises(InputError, match="not sound like an amplitude"):
                read(text, encoding)


@pytest.mark.parametrize(
    "text",
    [
        "P\n0.5\n0.7\n",
        "P_phone,P_sensor\n" + BODY,
        "phone,sensor\nmW,mW\n" + BODY,
        "phone,sensor\n(W),(W)\n" + BODY,
        "P1,P2\nphone,sensor\n" + BODY,
        "Received power\nphone,sensor\n" + BODY,
        "# Power gains\ngain1,gain2\n" + BODY,
        "# |h|² of two devices\n" + BODY,
        "# unit: W\n" + BODY,
        "Path loss at 20 dBm\na (dB),b (dB)\n" + BODY,
        "RSS\n" + BODY,
        "# units are W\n" + BODY,
        "h,P\n" + BODY,
        BODY + "# all values in mW\n",
        "PL1 (dB),PL2 (dB)\n" + BODY,
        "L1 (dB),L2 (dB)\n" + BODY,
        "Vaimennus 1 (dB),Vaimennus 2 (dB)\n81.5,92\n80,95.5\n",
        "10²,1.5\n" + BODY,
    ],
)
def test_titles_units_and_sizes_that_speak_against_amplitudes(read, text):
    with pytest.raises(InputError, match=r"trace\.csv"):
        read(text)


@pytest.mark.parametrize(
    "header",
    [
        *("phone,sensor", "h1,h2", "|h1|,|h2|", "abs(h1),abs(h2)", "UE1,UE2", "robot 1,robot 2"),
        *("Bob,Amy", "p,q", "phone (kitchen),phone (hall)", "gain_xy1,gain_xy2", "Blossom,Glossop"),
        *("mag1,mag2", "Var1,Var2"),
        "# Tx power: 20 dBm, path loss exponent 3\nphone,sensor",
        "# Path loss and fading\ngain 1,gain 2",
        "# Measured at low transmit power, including path loss\nphone,sensor",
        "# Roots of the received power\namplitude 1,amplitude 2",
    ],
)
def test_devices_may_have_any_name(read, header):
    np.testing.assert_array_equal(read(f"{header}\n{BODY}"), GAINS)


def test_a_power_gain_in_decibels_is_converted(read):
    np.testing.assert_allclose(read("|h1|^2 (dB),power gain (dB)\n-20,40\n"), [[0.1, 100]])


def test_a_table_cannot_serve_several_antennas(tmp_path):
    (tmp_path / "a.csv").write_text(BODY)
    with pytest.raises(InputError, match=r"antennas = 2.*trace-axes"):
        read_trace(tmp_path / "a.csv", antennas=2)


GAP = np.nan
LOG = """\
timestamp;temp;RSSI_1;RSSI_2;SNR_1;SNR_2
1605520800;10.5;-60;;8.5;
1605524400;;-80;-40;9;7
1605528000;9.5;NaN;-20;;6.5
"""


@pytest.mark.parametrize(
    ("text", "settings", "gains"),
    [
        (LOG, {"select": "RSSI_*", "unit": "db"}, [[1e-3, GAP], [1e-4, 1e-2], [GAP, 0.1]]),
        (
            LOG,
            {"select": "RSSI_2, rssi_1", "unit": "db", "axes": "blocks[1],devices"},
            [[1e-2, 1e-4]],
        ),
        ("P1,P2\n4,0.25\n", {"unit": "power"}, [[2, 0.5]]),
        ("PL1 (dB),PL2 (dB)\n80,inf\n", {"unit": "loss-db"}, [[1e-4, 0]]),
        ("Received power\nP1,P2\n" + BODY, {"unit": "amplitude"}, GAINS),
        ("a [m],b [m],c\n0.5,2,x1\n", {"select": "b [m]", "unit": "amplitude"}, [[2]]),
        ("time,a,b\n" + INDEXED, {"select": "*"}, GAINS),
        ("t,n\n2,0.5\n1,0.25\n", {"select": "t,n"}, [[2, 0.5], [1, 0.25]]),
        (INDEXED, {"axes": "blocks,devices[1:]"}, GAINS),
        ("1,2\n" + BODY, {"axes": "blocks[1:],devices"}, GAINS),
        (
            "80,60\n40,20\n",
            {"unit": "loss-db", "axes": "blocks,devices"},
            [[1e-4, 1e-3], [1e-2, 0.1]],
        ),
        (BODY, {"axes": "devices,blocks"}, GAINS.T),
        ("id,x,y\n7,0.5,1.25\n3,2,0.75\n", {"axes": "devices,blocks"}, GAINS[:2].T),
        ("re1,im1,re2,im2\n-3,4,0,-2\n", {}, [[5, 2]]),
        ("I1,I2,Q1,Q2\n-3,0,4,-2\n", {"select": "I*+jQ*"}, [[5, 2]]),
        ("-3.0,4\n0,-2\n", {"axes": "blocks,complex"}, [[5], [2]]),
    ],
)
def test_the_settings_say_what_a_table_holds(read, text, settings, gains):
    np.testing.assert_allclose(read(text, **settings), gains)


@pytest.mark.parametrize("header", ["", "a,b,c\n", "# a,b,c\n"])
@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("gap", ["", "NaN", "#N/A", "NA"])
def test_gaps_keep_their_places(read, header, separator, gap):
    text = header + "0.5,?,?\n?,?,?\n0.25,1.5,2\n?,2.5,?\n?,?,0.5\n0.75,?,?\n"
    gains = [[0.5, GAP, GAP], [GAP] * 3, [0.25, 1.5, 2], [GAP, 2.5, GAP], [GAP, GAP, 0.5]]
    found = read(text.replace("?", gap).replace(",", separator), unit="amplitude")
    np.testing.assert_array_equal(found, [*gains, [0.75, GAP, GAP]])


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (LOG, {}, "trace-unit.*trace-select"),
        (LOG, {"unit": "db"}, "'SNR_1'.*trace-select"),
        (LOG, {"select": "RSSI_*"}, "'RSSI_1'.*trace-unit"),
        (LOG, {"select": "RSRP*"}, "RSSI_1, RSSI_2, SNR_1, SNR_2.*matches nothing"),
        (LOG, {"select": "RSSI_*", "unit": "power"}, "line 2, column 3.*trace-unit = db"),
        (LOG, {"select": "RSSI_*+jSNR_1", "unit": "amplitude"}, "a partner"),
        (LOG + "1605531600;9.5;-7", {"select": "RSSI_*", "unit": "db"}, "line 5: 3 values"),
        ("a,b\n0.5,\n1,2\n", {}, "line 2, column 2: '' is a gap.*trace-unit"),
        *(
            (f"a,b\n1,2\n0.5,{bad}\n", {"unit": "db"}, "line 3.*finite")
            for bad in ("x1", "#REF!", "inf")
        ),
        ("re,im\n3,4\n", {"unit": "power"}, "is complex"),
        (INDEXED, {"unit": "db"}, r"trace-axes = blocks,devices\[1:\]"),
        (LOG + "Total;20;-140;-60;17.5;13.5", {"select": "RSSI_*", "unit": "db"}, "line 5.*total"),
        ("node,RSSI\nA,-60\nB,-70\nA,-65\n", {"select": "RSSI", "unit": "db"}, "lists devices"),
        (BODY, {"select": "a"}, "no header.*trace-axes"),
        ("# Created by Octave\n# name: a\n1.5\n# name: b\n2.5\n", {}, "-v7"),
    ],
)
def test_a_refusal_names_the_setting(read, text, settings, message):
    with pytest.raises(InputError, match=message):
        read(text, **settings)


NOTES = [
    "door\nopen",
    "\n",
    "\nshut\n",
    'a 5" gap\r\n\r\n# two',
    "was\n9,-1;-2\t-3,x",
    "room 3 #2\n",
]


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("note", NOTES)
def test_cells_with_line_breaks_as_the_csv_module_writes_them(read, separator, note):
    levels = np.random.default_rng(0).uniform(-80, -60, (5, 2)).round(2)
    quotings = (csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    for noted, column, quoting in itertools.product(([0], [4], range(5)), (0, 2, 3), quotings):
        rows = [
            ["time", "RSSI_1\n(dBm)", "RSSI_2\n(dBm)"],
            *([t, *x] for t, x in enumerate(levels)),
        ]
        for t, row in enumerate(rows, -1):
            row.insert(column, "the\nnote" if t < 0 else note if t in noted else "")
        csv.writer(text := io.StringIO(), delimiter=separator, quoting=quoting).writerows(rows)
        found = read(text.getvalue(), select="RSSI_1 (dBm),RSSI_2*", unit="db")
        np.testing.assert_allclose(found, 10 ** (levels / 20), err_msg=text.getvalue())


@pytest.mark.parametrize(
    ("text", "axes"),
    [
        ("time,a,b\n10.5,0.5,1.25\n10.6,2,0.75\n9.9,0.25,1\n", "blocks,devices"),
        ("index,a,b\n254,0.5,1.25\n255,2,0.75\n0,0.25,1\n", "blocks,devices"),
        ("node,a,b\nA,0.5,1.25\nB,2,0.75\nA,0.25,1\n", "blocks,devices"),
        ("time,a,b\n" + INDEXED + "Total,2.75,3\n", "blocks[:3],devices"),
    ],
)
def test_the_setting_that_a_refusal_names_gives_the_rows_in_the_files_order(read, text, axes):
    with pytest.raises(InputError, match=re.escape(f"trace-axes = {axes}")):
        read(text, select="a,b")
    np.testing.assert_array_equal(read(text, select="a,b", axes=axes), GAINS)


@pytest.mark.parametrize(
    ("text", "select", "message"),
    [
        ("time,a,b\n" + INDEXED + "Total,2.75,3\n", "a,b", "looks like a total"),
        ("node,a\nA,0.5\nB,0.7\nA,0.6\n", "a", "lists devices"),
        ("time,a,b\n2,0.5,1\n1,0.7,1\n", None, "falls from 2 to 1"),
    ],
)
def test_stated_axes_do_not_excuse_rows_that_are_no_blocks(read, text, select, message):
    with pytest.raises(InputError, match=message):
        read(text, select=select, axes="blocks[0:],devices")
