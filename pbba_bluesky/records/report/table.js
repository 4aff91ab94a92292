const byName = new Intl.Collator(undefined, { numeric: true });

for (const heading of document.querySelectorAll("thead th")) {
  heading.addEventListener("click", () => {
    const table = heading.closest("table");
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    const text = (row) => row.cells[heading.cellIndex].textContent;
    const order = heading.classList.contains("number") ? (a, b) => a - b : byName.compare;
    // Empty cells go last, either way.
    const rows = [...table.tBodies[0].rows].sort(
      (a, b) => !text(a) - !text(b) || sign * order(text(a), text(b)),
    );
    table.tBodies[0].append(...rows);
    for (const other of heading.parentElement.cells) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
  });
}

const [filter, marked, count] = ["filter", "marked", "count"].map((id) => document.getElementById(id));

function showFittingRows() {
  const words = filter.value.toLowerCase().split(/\s+/);
  const rows = [...document.querySelectorAll("tbody tr")];
  for (const row of rows) {
    const text = [...row.querySelectorAll("td:not(.number)")].map((cell) => cell.textContent).join(" ");
    const fits = words.every((word) => text.toLowerCase().includes(word));
    row.hidden = !fits || (marked?.checked && !row.classList.contains("bad"));
  }
  count.value = `${rows.filter((row) => !row.hidden).length} of ${rows.length} rows`;
}

if (filter) {
  for (const control of [filter, marked]) control?.addEventListener("input", showFittingRows);
  showFittingRows();
}
