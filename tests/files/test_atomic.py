from sionna_gpr.files.atomic import replacing


def test_two_writers_of_one_file_never_mix_their_bytes(tmp_path):
    path = tmp_path / "out.mat"
    with replacing(path) as scratch, scratch.open("wb", buffering=0) as slower:
        slower.write(b"slow")
        with replacing(path) as other:
            other.write_bytes(b"the quicker one")
        slower.write(b"er")
        assert path.read_bytes() == b"the quicker one"
    assert path.read_bytes() == b"slower"
    assert [*tmp_path.iterdir()] == [path]
