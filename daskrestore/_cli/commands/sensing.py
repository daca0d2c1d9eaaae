"""The `encode` and `decode` commands."""

from typing import Any

from ..console import FAILED, RESUMABLE
from .base import Reply
from .restore import result_reply


def encode(**keywords: Any) -> Reply:
    """Add images to an archive: within an --error, or as block measurements at a --rate."""
    from ..._api.encode import PartlyEncoded, encode

    try:
        outcome = encode(**keywords)
    except PartlyEncoded as error:  # the status for bad input would say that nothing was written
        return Reply({"added": error.added}, {"added": len(error.added)}, FAILED, str(error))
    stop = outcome["stop"]
    facts = outcome | {"stop": stop and stop.name}
    added = "would add" if keywords.get("dry_run") else "added"
    counts = {added: len(outcome.pop("added")), "kept": len(outcome.pop("kept")) or None}
    summary = counts | outcome | {"stop": None}
    if stop and stop.resumable:
        return Reply(facts, summary, RESUMABLE, stop.value)
    return Reply(facts, summary)


def decode(out: str, **keywords: Any) -> Reply:
    """Restore the images in an archive."""
    from ..._api.decode import decode

    results, dry_run = decode(out=out, **keywords), keywords.get("dry_run")
    if not isinstance(results, dict):
        return result_reply(results, out)
    replies = {name: result and result_reply(result, result.file) for name, result in results.items()}
    done = [reply for reply in replies.values() if reply and reply.status != RESUMABLE]
    images = {name: reply and reply.facts for name, reply in replies.items()}
    facts = {"out": out, "decoded": 0 if dry_run else len(done), "images": images}
    summary = {
        "method": ", ".join(sorted({reply.facts["method"] for reply in done})) or None,
        "would decode" if dry_run else "decoded": f"{len(done)} of {len(results)} images",
        "folder": out,
    }
    if left := len(results) - len(done):
        complaint = f"{left} images are left. Run again with --resume to continue."
        return Reply(facts, summary, RESUMABLE, complaint)
    return Reply(facts, summary, max(reply.status for reply in done))
