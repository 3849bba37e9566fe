"""The HTML report of a study that was built in Python."""

from __future__ import annotations

import os
from contextlib import closing
from pathlib import Path

from adaptor.cli.report import check_page, write_page
from adaptor.errors import InputError
from adaptor.stores import open_store
from adaptor.study import Study
from adaptor.web.read_model import load_read_model
from adaptor.web.report import report_of


def report(study: Study, path: str | os.PathLike[str] = "report.html") -> Path:
    """Writes the same self-contained HTML file as `adaptor report`, from the study's store, and returns its path.

    Raises InputError if the study has not run, or if `path` names an existing file that is not HTML.
    """
    if not isinstance(study, Study):
        raise InputError("report needs the Study that was run, as in adaptor.report(study, 'report.html').")
    output = Path(path).expanduser()
    check_page(output, "path")
    with closing(open_store(study, create=False)) as store:
        read_model = load_read_model(store, study.name, study)
    if not read_model.state.entries:
        raise InputError(f"The study '{study.name}' has not run in this store, so there is nothing to report.")
    write_page(output, report_of(read_model, study))
    return output
