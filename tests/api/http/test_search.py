"""Finding jobs over HTTP."""

from datetime import datetime, timedelta

import pytest

from spinsmith_service.errors import StartError
from tests.service.harness import Api


def names(api, path="/v1/jobs", **query):
    page = api.read(path, **query)
    return [item["name"] for item in page.get("jobs", page.get("items", page.get("campaigns")))]


def test_jobs_are_found_by_name_tag_submitter_and_date(start_service):
    anna = start_service(tokens=["a:b"], named_tokens=["Anna:first", "ben:sec:ond"])
    anna.headers["Authorization"] = "Bearer first"
    first = anna.job(anna.submit(name="Straße 100% [a]", tags=["Pilot", "7T"]))
    with (
        Api(anna.base_url, "sec:ond") as ben,
        Api(anna.base_url, "a:b") as nobody,
        Api(anna.base_url, "b") as wrong,
    ):
        ben.campaign({"tags": ["pilot"]}, name="Sweep", tags=["big"], seeds=[1, 2])
        assert nobody.job(nobody.submit(name="plain"))["submitter"] is None
        assert wrong.get("/v1/jobs").status_code == 401
    assert (first["submitter"], first["tags"]) == ("Anna", ["Pilot", "7T"])
    for text in "STRASSE", "0% [", "ß":
        assert names(anna, q=text) == [first["name"]]
    assert names(anna, q="pilot") == names(anna, q="walk") == names(anna, tag="pil") == []
    assert names(anna, tag="PILOT") == ["seed=2", "seed=1", first["name"]]
    assert names(anna, tag=["pilot", "7t"]) == names(anna, submitter="anna") == [first["name"]]
    assert names(anna, "/v1/search") == ["plain", "Sweep", first["name"]]
    for query in {"q": "swe"}, {"q": "seed="}, {"tag": "big"}, {"submitter": "ben"}:
        assert names(anna, "/v1/search", **query) == names(anna, "/v1/campaigns", **query) == ["Sweep"]

    created = datetime.fromisoformat(first["created_at"])
    day, before = created.date(), created - timedelta(milliseconds=1)
    assert first["name"] in names(anna, since=str(day), until=str(day))
    assert names(anna, since=first["created_at"], until=first["created_at"]) == [first["name"]]
    assert names(anna, until=before.isoformat()) == names(anna, since=str(day + timedelta(days=2))) == []


def test_jobs_and_campaigns_are_found_by_the_start_of_their_ids(api):
    unnamed = api.submit()
    naming = api.submit(name=f"after {unnamed}")
    api.campaign({"tags": ["swept"]}, name="Sweep", seeds=[1, 2])
    [sweep], [member, _] = api.read("/v1/campaigns")["campaigns"], api.read("/v1/jobs", q="seed=")["jobs"]
    for text in unnamed, unnamed[:6].upper():
        assert [job["id"] for job in api.read("/v1/jobs", q=text)["jobs"]] == [naming, unnamed]
    assert names(api, q=naming[:5]) == names(api, q=naming[1:]) == names(api, q=naming, tag="other") == []
    assert names(api, q=member["id"]) == ["seed=2"]
    assert names(api, "/v1/search", q=member["id"]) == names(api, "/v1/search", q=sweep["id"]) == ["Sweep"]


def test_a_query_that_is_not_understood_is_refused(api):
    for path, fault in [
        ("/v1/jobs?name=x", "name: unknown parameter"),
        ("/v1/jobs?tags=x", "tags: unknown parameter; did you mean 'tag'?"),
        ("/v1/jobs?state=failed&state=running", "state: is given twice"),
        ("/v1/campaigns?campaign=x", "campaign: unknown parameter"),
        ("/v1/search?since=yesterday", "since: 'yesterday' is no time"),
        ("/v1/changes?since=3", "since: unknown parameter"),
        ("/v1/campaigns/x/summary.csv?rank=cost", "rank: unknown parameter"),
    ]:
        response = api.get(path)
        assert (response.status_code, response.json()["detail"][: len(fault)]) == (422, fault)
    assert api.get("/v1/jobs?_=1&since=2026-03-31T14:00+02:00").status_code == 200


def test_a_named_token_needs_its_name_and_is_not_shown_in_the_error(start_service):
    with pytest.raises(StartError, match="NAME:TOKEN") as error:
        start_service(named_tokens=["hush"])
    assert "hush" not in str(error.value)
