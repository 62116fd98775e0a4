import pytest

from flowbed.inputs.rules import load


@pytest.fixture
def acl(tmp_path):
    def loaded(text, **options):
        (tmp_path / "acl").write_text(text)
        return load(tmp_path / "acl", **options)

    return loaded
