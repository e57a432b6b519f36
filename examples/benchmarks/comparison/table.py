"""The speed table in Markdown. A row is a dict, by method, of the results that ``tasks.run`` returns."""

import statistics

HEADINGS = {
    "fit": "`fit`",
    "guide": "`fit(check=False)`",
    "NumPyro": "NumPyro's NUTS",
    "nutpie": "nutpie",
    "NUTS": "Pyro's NUTS",
}


def over_seeds(runs):
    """One result for a method's runs: their median time, worst KS distance and every status; or an unfinished run."""
    for run in runs:
        if "ks_max" not in run:
            return run
    result = {
        "seconds": statistics.median(run["seconds"] for run in runs),
        "ks_max": max(run["ks_max"] for run in runs),
        "status": " or ".join(dict.fromkeys(run["status"] for run in runs if run["status"])),
    }
    return result | ({"warm": over_seeds([run["warm"] for run in runs])} if "warm" in runs[0] else {})


def warmed(row):
    """The row of the warm runs."""
    return {method: result.get("warm", {"error": ""}) for method, result in row.items()}


def line(cells):
    return "| " + " | ".join(cells) + " |"


def head(headings):
    return line(headings) + "\n" + "|---" * len(headings) + "|"


def header(methods):
    return head(["Case", *(HEADINGS.get(method, f"`{method}`") for method in methods)])


def case_line(case, row):
    return line([f"`{case}`", *(cell(row, method) for method in row)])


def cell(row, method):
    """The time, its ratio to ``fit``'s, and in brackets the worst KS distance and any status."""
    result = row[method]
    if "error" in result:
        return "failed"

    bound = "> " if was_stopped(result) else ""
    text = f"{bound}{result['seconds']:.1f} s"
    if times := ratio(row, method):
        text += f", {bound}{times:.1f}×"

    if was_stopped(result):
        return f"{text} ({result['iterations']} iterations in)" if result["iterations"] else text
    if result["status"]:
        return f"{text} ({result['ks_max']:.3f}, {result['status']})"
    return f"{text} ({result['ks_max']:.3f})"


def mean_line(rows, methods):
    """Each method's ratio to ``fit``, in geometric mean. It is left out where a run failed, which might flatter it."""
    cells = ["Geometric mean"]
    for method in methods:
        ratios = [ratio(row, method) for row in rows]
        if all(ratios):
            bound = "> " if any(was_stopped(row[method]) for row in rows) else ""
            cells.append(f"{bound}{statistics.geometric_mean(ratios):.1f}×")
        else:
            cells.append("")
    return line(cells)


def ratio(row, method):
    """Another method's time over ``fit``'s, or None unless both are known."""
    if method == "fit" or "seconds" not in row.get("fit", {}) or "seconds" not in row[method]:
        return None
    return row[method]["seconds"] / row["fit"]["seconds"]


def was_stopped(result):
    return "iterations" in result
