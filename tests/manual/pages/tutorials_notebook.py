import pytest

ONE_SCRIPT = True
PICTURES = {f"notebook-{name}.png": f"{name}.png" for name in ("maps", "design", "pulse")}


def check(folder):
    printed = (folder / "printed.txt").read_text()
    assert [float(word) for word in printed.split()[:2]] == pytest.approx([0.8, 0.06], rel=0.01)
    assert {path.stem for path in folder.glob("*.png")} == {"maps", "design", "pulse", "shim"}
