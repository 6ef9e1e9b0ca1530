from spinsmith_workers import registry
from spinsmith_workers.framework.source_digest import source_digest
from tests.plugins.conftest import EXAMPLE, PROJECT


def test_a_plug_in_that_is_edited_or_upgraded_computes_anew(site, api):
    kinds, source = (
        PROJECT["entry-points"]["spinsmith.kinds"],
        (EXAMPLE / "spinsmith_echo_times.py").read_text(),
    )
    [kind] = kinds

    def is_reused():
        site.unload()
        return api.wait(api.campaign({"kind": kind, "search": {"evaluations": 50}}), "campaigns")["reused"]

    assert [is_reused(), is_reused()] == [0, 1]
    before = registry.code_digest(kind)
    site.install(PROJECT["name"], f"{source}\n# An edit.\n", kinds, PROJECT["version"])
    assert registry.code_digest(kind) == before, "the code that is loaded has not changed"
    assert is_reused() == 0
    [metadata] = site.folder.glob("*/METADATA")
    metadata.write_text(f"Name: {PROJECT['name']}\nVersion: 99\n")
    assert is_reused() == 0


def test_a_packages_digest_follows_its_code_and_data_but_not_its_caches(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    digests = []
    for name in "__init__.py", "inner/code.py", "data/table.npz", "inner/__pycache__/code.nbi":
        (path := tmp_path / "package" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text("1")
        digests.append(source_digest("package"))
    (tmp_path / "package/inner/code.py").write_text("2")
    assert len({*digests[:3], source_digest("package")}) == 4
    assert digests[3] == digests[2]
