import numpy as np
import pytest

from nmjax.io.spectral_density import read_spectral_density

W, J = [0.0, 0.5, 1.25, 2000.5], [0.0, 0.125, 1234.5, 3.1e-4]
PLAIN = "0 0\n0.5 0.125\n1.25 1234.5\n2000.5 3.1e-4\n"
CSV = PLAIN.replace(" ", ",")
TABS = PLAIN.replace(" ", "\t")


@pytest.fixture
def read(tmp_path):
    def read(content, T=0.1, **options):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_spectral_density(path, T, **options)

    return read


SPELLINGS = {
    "blanks": PLAIN,
    "aligned": "  0    0\n  0.5\t 0.125\n1.25\t\t1234.5\n 2000.5 3.1e-4",
    "commas": CSV,
    "comma and blank": PLAIN.replace(" ", ", "),
    "trailing commas": CSV.replace("\n", ",,\n") + ",,,\n",
    "trailing tabs": TABS.replace("\n", "\t\t\n"),
    "empty first column": "".join(f"\t{line}\n" for line in TABS.splitlines()),
    "semicolons": "sep=;\n" + PLAIN.replace(" ", ";"),
    "markdown": "| w | J |\n|---|---|\n"
    + "".join(f"|{w}|{j}|\n" for w, j in zip(W, J, strict=True)),
    "decimal comma, semicolons": "ω;J\n" + PLAIN.replace(" ", ";").replace(".", ","),
    "decimal comma, tabs": TABS.replace(".", ","),
    "decimal comma, blanks": PLAIN.replace(".", ","),
    "decimal comma, quoted": '"0","0"\n"0,5","0,125"\n"1,25","1234,5"\n"2000,5","3,1E-4"\n',
    "grouped with commas": TABS.replace("1234", "1,234").replace("2000", "2,000"),
    "grouped with points": "0;0\n0,5;0,125\n1,25;1.234,5\n2\u00a0000,5;0,00031\n",
    "fortran": "0.D0 0.d0\n5.0D-01 1.25D-1\n+.125D+01 0.12345+004\n2000.5 0.31-003\n",
    "unicode minus": PLAIN.replace("-", "−"),
    "title and header": "Sample 7 at 300 K\nTemperature,300\n\nw (meV),J (meV)\n" + CSV,
    "comments": "# w J\n% a\n! b\n// c\n@ d\n" + PLAIN.replace("125\n", "125 # peak, 1 2\n\n#\n"),
    "remarks": CSV.replace("125\n", "125,check this\n"),
    "unsorted and repeated": "1.25 1234.5\n" + "".join(reversed(PLAIN.splitlines(True))),
    "windows": CSV.replace("\n", "\r\n") + "\x1a",
    "old mac": CSV.replace("\n", "\r"),
    **{code: TABS.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "utf-32": TABS.encode("utf-32"),
    "code page": ("Énergie (µeV);Densité\n" + PLAIN.replace(" ", ";")).encode("cp1252"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_table(read, name):
    env = read(SPELLINGS[name])
    assert (env.w.tolist(), env.J.tolist(), float(env.T)) == (W, J, 0.1)


FAULTS = {
    "text": (PLAIN.replace("0.125", "abc"), "line 2: 'abc' is not a finite number"),
    "first J": ("w J\n0 x\n1 2\n2 3\n", "line 2: 'x'"),
    "first frequency": ("w,J\nO.1,1\n1,2\n2,3\n", "line 2: 'O.1'"),
    "first row short": ("0.1\n1 2\n2 3\n", "line 1: '0.1' has 1 cell"),
    "nan": (PLAIN.replace("0.125", "NaN"), "line 2: 'NaN'"),
    "overflow": (PLAIN.replace("0.125", "1e999"), "line 2: '1e999'"),
    "spreadsheet error": (CSV.replace("1.25,", "#N/A,"), "line 3: '#N/A'"),
    "empty cell": (CSV.replace("0.125", ""), "line 2: column 1 .* is empty"),
    "footer": (CSV + "total,12\n", "line 5: 'total'"),
    "negative J": (PLAIN.replace("0.125", "-1"), "line 2: J = -1 is negative"),
    "negative w": ("# c\n-1 2\n" + PLAIN, "line 2: the frequency -1 is negative"),
    "J at zero": ("0 1\n1 1\n", "line 1: J = 1 at frequency 0"),
    "clash": (PLAIN + "0.5 7\n", "line 5: .* 0.125 on line 2"),
    "thousands or decimal": ("1,000\t2\n2,000\t3\n", "line 1: '1,000' could be 1000 or 1.*decimal"),
    "stray point": ("0,5;1,5\n1.250;2,5\n", "line 2: '1.250' could be 1.25 or 1250"),
    "mixed marks": ("0,5;1,5\n1.5;2,5\n", "line 2: '1.5' does not have the file's decimal mark"),
    "commas for both": ("0,5,1,5\n1,5,2,5\n", "line 1: there are numbers in columns 0, 1, 2, 3"),
    "one decimal comma": (CSV.replace("0.5,", "0,5,", 1), "line 2: .* has 3 cell"),
    "bad cell among commas": ("0,5;1,5\n1,5;x,5\n2,5;3,5\n", "line 2: 'x,5'"),
    "index column": (",w,J\n0,0.5,1\n1,1.5,2\n", r"line 2: .*1 \('w'\), 2 \('J'\).*`columns`"),
    "named in reverse": ("J,omega\n1,2\n3,4\n", r"line 1: .* second.*\(1, 0\)"),
    "in reverse": ("".join(f"{w * (12 - w)} {w}\n" for w in range(1, 12)), "alone is in order"),
    "one column": ("1\n2\n", "line 1: expected two numbers"),
    "one row": ("1 2\n", "line 1: this is the only frequency"),
    "empty": ("\n# nothing\n", "holds no data"),
    "binary": (b"PK\x03\x04\x14\x00\x06\x00 and so on", "not a text table"),
    "too long": ("1 2\n" * 202_000, "limit of 200,000 rows"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_faults_are_reported_with_their_line(read, name):
    content, message = FAULTS[name]
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("header", ["n\tJ (eV)\tw (eV)", "# n\tJ (eV)\tw (eV)"])
@pytest.mark.parametrize("columns", [(2, 1), ("w (eV)", "J (eV)")])
def test_columns_by_choice(read, header, columns):
    env = read(f"{header}\n1\t0\t0\n2\t5\t3\n", columns=columns)
    assert (env.w.tolist(), env.J.tolist()) == ([0, 3], [0, 5])


def test_a_missing_cell_does_not_shift_its_neighbour(read):
    with pytest.raises(ValueError, match="line 2: '2 9' has 2 cell"):
        read("1 5 9\n2   9\n3 7 9\n", columns=(0, 1))


@pytest.mark.parametrize(("decimal", "last"), [(",", 2.5), (".", 2500)])
def test_decimal_settles_an_ambiguous_file(read, decimal, last):
    assert read("1,000\t2\n2,500\t3\n", decimal=decimal).w[-1] == last


def test_units_and_the_factor_pi(read):
    env = read(PLAIN, T=208.5, unit="meV", to="cm^-1", includes_pi=False)
    np.testing.assert_allclose(env.w, 8.065544 * np.array(W), rtol=1e-7)
    np.testing.assert_allclose(env.J, 8.065544 * np.pi * np.array(J), rtol=1e-7)
    assert env.T == 208.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": (0, 5)}, "`columns` asks for 5"),
        ({"columns": ("w", "J")}, "`columns` asks for 'w'"),
        ({"columns": (1, 1)}, "two different columns"),
        ({"decimal": ";"}, "`decimal`"),
        ({"to": "eV"}, "`unit`"),
        ({"unit": "fs"}, "is a time"),
        ({"T": -1.0}, "`T`"),
    ],
)
def test_bad_options_are_named(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(PLAIN, **options)


def test_random_tables_in_random_dialects_round_trip(read):
    rng = np.random.default_rng(0)
    for _ in range(60):
        table = np.sort(rng.random((12, 2)), axis=0) * 10.0 ** rng.integers(-9, 9, size=2)
        separator = rng.choice([" ", "   ", "\t", ";", "; ", ",", ", ", "|"])
        decimal = "." if "," in separator else rng.choice([".", ","])
        lines = [separator.join(repr(x).replace(".", decimal) for x in r) for r in table.tolist()]
        text = rng.choice(["\n", "\r\n", "\n\n"]).join(lines).replace("e", rng.choice(list("eED")))
        env = read(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
        np.testing.assert_array_equal(np.c_[env.w, env.J][-12:], table)
