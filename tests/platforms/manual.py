import re

from tests.data import ROOT


def blocks(heading, language="sh"):
    """The code below a heading of docs/cluster.md."""
    section = (ROOT / "docs" / "cluster.md").read_text().partition(f"## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(rf"```{language}\n(.*?)```", section, re.DOTALL)
