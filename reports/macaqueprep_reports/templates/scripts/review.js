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
  let isKept = true;  // once a draft could not be written, what storage holds is stale
  const isSame = (a, b) => JSON.stringify(a) === JSON.stringify(b);

  const show = (except) => {
    for (const control of controls) {
      if (control !== except) control.value = review[control.dataset.scan][control.dataset.field];
    }
    for (const text of document.querySelectorAll("#overview .printed")) {  // a box would cut the note
      const { decision, note } = review[text.previousElementSibling.dataset.scan];
      text.textContent = [decision, note].filter(Boolean).join(": ");
    }
    const now = JSON.stringify(review);
    if (now !== exported) status.textContent = "Not exported yet.";
    else if (!isSame(review, stored)) status.textContent = "Exported, but the results on this page were made without it.";
    else status.textContent = "";
  };
  // A draft notes what it started from. Where a saved review has since said otherwise, that wins.
  const takeDraft = () => {
    try {
      const draft = isKept ? JSON.parse(localStorage.getItem(key)) : null;
      for (const scan in draft?.review) {
        if (isSame(draft.stored[scan], stored[scan])) review[scan] = { ...draft.review[scan] };
      }
      if (draft?.exported === JSON.stringify(review)) exported = draft.exported;
      return draft;
    } catch {
      return null;  // storage is off
    }
  };
  // All tabs of this page share the draft. So each reads it first, and writes only its own change.
  const change = (scans, edit, except) => {
    const earlier = takeDraft();
    edit();
    show(except);
    const draft = { stored: { ...earlier?.stored }, review: { ...earlier?.review }, exported };
    for (const scan of scans) [draft.stored[scan], draft.review[scan]] = [stored[scan], review[scan]];
    try {
      localStorage.setItem(key, JSON.stringify(draft));
    } catch {
      isKept = false;
    }
    if (!isKept && status.textContent) status.textContent += " This browser keeps no draft.";
  };
  change(Object.keys(stored), () => {});
  addEventListener("storage", () => {
    takeDraft();
    show();
  });

  for (const control of controls) {
    const { scan, field } = control.dataset;
    control.addEventListener("input", () => change([scan], () => (review[scan][field] = control.value), control));
  }
  exporter.querySelector("button").addEventListener("click", () => {
    change([], () => (exported = JSON.stringify(review)));
    const rows = Object.entries(review).map(([scan, { decision, note }]) => [participant, scan, decision, note, site]);
    const lines = [["participant_id", "scan", "decision", "note", "site"], ...rows].map((row) => `${row.map(asCell).join("\t")}\n`);
    const href = URL.createObjectURL(new Blob(lines, { type: "text/tab-separated-values" }));
    Object.assign(document.createElement("a"), { href, download: [site, participant, "review.tsv"].filter(Boolean).join("_") }).click();
  });
}
