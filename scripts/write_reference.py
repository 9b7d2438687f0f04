"""Renew the tables of docs/study-file.md from the schema; the text above them stays."""

from pathlib import Path

from laminarflow.study.template import options_reference

if __name__ == "__main__":
    page, tables = Path(__file__).parents[1] / "docs" / "study-file.md", options_reference()
    introduction = page.read_text(encoding="utf-8").partition(tables.partition("\n")[0])[0]
    page.write_text(introduction + tables, encoding="utf-8")
