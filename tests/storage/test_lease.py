"""Leases in a bucket, on a clock that the tests move."""

import threading
import types
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import AsyncMock

import pytest

from pvjax.errors import InputError, TransientError
from pvjax.storage import lease
from pvjax.storage.remote import BucketPath

PATH, TERMS = BucketPath("gs://bucket/lock"), BucketPath("gs://bucket/lock.lease")


@pytest.fixture(autouse=True)
def clock(bucket, monkeypatch):
    clock = types.SimpleNamespace(now=1e9, time=lambda: clock.now)
    monkeypatch.setattr(lease, "time", clock)
    return clock


def test_a_lease_has_one_holder():
    with lease.lease(PATH) as first, lease.lease(PATH) as second:
        assert first and not second
    with lease.lease(PATH) as later:
        assert later


def test_of_many_that_all_saw_it_free_one_wins(bucket):
    together, one_by_one, pipe = threading.Barrier(6), threading.Lock(), bucket.pipe_file

    def create(*args, **kwargs):
        together.wait()
        with one_by_one:
            pipe(*args, **kwargs)

    bucket.pipe_file = create
    with ThreadPoolExecutor(6) as pool:
        assert sum(map(bool, pool.map(lease.Term.take, [TERMS] * 6))) == 1


def test_a_claim_whose_answer_was_lost_still_holds(bucket):
    pipe = bucket.pipe_file

    def unanswered(*args, **kwargs):
        bucket.pipe_file = pipe
        pipe(*args, **kwargs)
        raise ConnectionResetError

    bucket.pipe_file = unanswered
    assert lease.Term.take(TERMS)


def test_a_dead_holders_lease_expires_and_a_renewed_one_does_not(clock):
    holder = lease.Term.take(TERMS)
    clock.now += 40
    holder._renew()
    clock.now += 59
    assert not lease.Term.take(TERMS)
    clock.now += 1
    assert lease.Term.take(TERMS)


@pytest.mark.parametrize("content", [b"", b'["half', b"{}"])
def test_a_half_read_lease_is_not_free(clock, content):
    (TERMS / "1").write_bytes(content)
    assert not lease.Term.take(TERMS)
    clock.now += 60
    assert lease.Term.take(TERMS)


def test_a_silent_holder_gives_up_before_another_can_take_over(clock):
    with lease.lease(PATH) as check:
        check()
        clock.now += 50
        assert not lease.Term.take(TERMS)
        with pytest.raises(TransientError):
            check()
        clock.now += 10
        assert lease.Term.take(TERMS)
    assert not lease.Term.take(TERMS)  # The first did not free it on leaving.


def test_a_holder_notices_a_taker_whose_clock_is_wrong(clock):
    holder = lease.Term.take(TERMS)
    clock.now += 3600
    assert lease.Term.take(TERMS)
    clock.now -= 3600
    holder._renew()
    with pytest.raises(TransientError):
        holder._check()


def test_a_zonal_bucket_is_refused_as_gcsfs_overwrites_there(monkeypatch):
    """gcsfs's default class, with a stand-in for each of its ways to the network."""
    from gcsfs import extended_gcsfs, zb_hns_utils

    system = extended_gcsfs.ExtendedGcsFileSystem(token="anon", skip_instance_cache=True)
    system._call = AsyncMock(side_effect=ValueError("no request is expected"))
    system._get_bucket_type = AsyncMock(return_value=extended_gcsfs.BucketType.ZONAL_HIERARCHICAL)
    system._grpc_client = object()
    monkeypatch.setattr(zb_hns_utils, "init_aaow", open_writer := AsyncMock())
    monkeypatch.setattr("fsspec.core.url_to_fs", lambda url: (system, url.removeprefix("gs://")))
    with pytest.raises(InputError, match="zonal"), lease.lease(PATH):
        pass
    assert [call.kwargs.get("generation") for call in open_writer.await_args_list] == [None] * 2
