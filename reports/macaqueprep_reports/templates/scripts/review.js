// Accepting and rejecting scans. A draft stays in the browser; only the exported file counts.
const exporter = document.getElementById("review");

// As macaqueprep writes its tables: one line a row, and nothing that a spreadsheet would run.
function asCell(text) {
  const plain = text.replace(/\s+/g, " ").trim().replace(/^[=+\-@]/, "'$&") || "n/a";
  return plain.includes('"') ? `"${plain.replaceAll('"', '""')}"` : plain;
}

if (exporter) {
  const { participant, site } = exporter.dataset;
  const controls = [...document.querySelectorAll("[data-scan]")];
  const status = exporter.querySelector("[role=status]");
  const stored = {};
  for (const control of controls) {
    const value = control.matches("select") ? control.querySelector("[selected]")?.value ?? "" : control.defaultValue;
    (stored[control.dataset.scan] ??= {})[control.dataset.field] = value;
  }
  const review = structuredClone(stored);
  const key = `macaqueprep review ${location.pathname}`;
  let exported = JSON.stringify(stored);

  const show = (except) => {
    for (const control of controls) {
      if (control !== except) control.value = review[control.dataset.scan][control.dataset.field];
    }
    const now = JSON.stringify(review);
    if (now !== exported) status.textContent = "Not exported yet.";
    else if (now !== JSON.stringify(stored)) status.textContent = "Exported, but the results on this page were made without it.";
    else status.textContent = "";
  };
  // A draft notes what it started from. Where a saved review has since said otherwise, that wins.
  const keepDraft = () => {
    try {
      localStorage.setItem(key, JSON.stringify({ stored, review, exported }));
    } catch {
      if (status.textContent) status.textContent += " This browser keeps no draft.";
    }
  };
  try {
    const draft = JSON.parse(localStorage.getItem(key));
    for (const scan in draft?.review) {
      if (JSON.stringify(draft.stored[scan]) === JSON.stringify(stored[scan])) review[scan] = draft.review[scan];
    }
    if (draft?.exported === JSON.stringify(review)) exported = draft.exported;
  } catch {
    // Storage is off, so there is no draft.
  }
  show();
  keepDraft();

  for (const control of controls) {
    control.addEventListener("input", () => {
      review[control.dataset.scan][control.dataset.field] = control.value;
      show(control);
      keepDraft();
    });
  }
  exporter.querySelector("button").addEventListener("click", () => {
    const rows = Object.entries(review).map(([scan, { decision, note }]) => [participant, scan, decision, note, site]);
    const lines = [["participant_id", "scan", "decision", "note", "site"], ...rows].map((row) => `${row.map(asCell).join("\t")}\n`);
    const href = URL.createObjectURL(new Blob(lines, { type: "text/tab-separated-values" }));
    Object.assign(document.createElement("a"), { href, download: [site, participant, "review.tsv"].filter(Boolean).join("_") }).click();
    exported = JSON.stringify(review);
    show();
    keepDraft();
  });
}
