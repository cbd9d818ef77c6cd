import openpyxl
import pytest


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes as a CSV file, or {sheet: rows} as a workbook."""

    def save(content, encoding="utf-8"):
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            book.remove(book.active)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(tmp_path / "losses.xlsx")
            return tmp_path / "losses.xlsx"
        path = tmp_path / "losses.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save
