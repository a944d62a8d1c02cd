// Draw the two runs of Compare. Each side is { run }, or { note } and perhaps `timedOutMs`.

import { agreement, size } from "./answers.js";
import { bar, byId, duration, element, fill } from "./dom.js";

// One run each is too little to tell closer times apart.
const CLEAR_RATIO = 1.2;
const CLEAR_MS = 20;

export function showComparison(written, planned) {
  const longest = Math.max(timeOf(written), timeOf(planned));
  const section = fill(
    byId("comparison"),
    element("h2", headline(written, planned)),
    line("As written", "written", written, longest),
    line("As planned", "planned", planned, longest),
    verdict(written.run, planned.run),
  );
  section.hidden = false;
}

const timeOf = (side) => side.run?.ms ?? side.timedOutMs ?? 0;
const isRewritten = (run) => run.verdict.startsWith("reordered");

function headline(written, planned) {
  const [before, after] = [timeOf(written), timeOf(planned)];
  const isPartial = written.run?.answer.isPartial || planned.run?.answer.isPartial;
  const isSameQuery = planned.run && !isRewritten(planned.run);
  const isComparable = before && after && (written.run || planned.run) && !isPartial;
  if (!isComparable || isSameQuery) return "Measured times";
  const ratio = Math.max(before, after) / Math.min(before, after);
  const haveEnded = written.run && planned.run;
  if (ratio < CLEAR_RATIO || Math.abs(before - after) < CLEAR_MS) {
    return haveEnded ? "About as fast either way" : "Measured times";
  }
  const times = ratio.toLocaleString("en", { maximumFractionDigits: ratio < 10 ? 1 : 0 });
  const change = after < before ? "faster" : "slower";
  return `${haveEnded ? "" : "Over "}${times} times ${change} as planned`;
}

function line(name, kind, side, longest) {
  const { run, note } = side;
  const planning = kind === "planned" && run?.planningMs >= 1 && duration(run.planningMs);
  const figures = run && [
    element("strong", duration(run.ms)),
    element("span.muted", planning && ` with ${planning} of planning`, ` · ${size(run.answer)}`),
  ];
  return element(
    `div.timing.${kind}`,
    element("span", name),
    bar(timeOf(side), longest),
    element("span", figures ?? note),
  );
}

function verdict(written, planned) {
  if (!written || !planned) return null;
  const { same, words } = agreement(written.answer, planned.answer);
  const remarks = [
    same === false &&
      "Two runs can also differ if the data changes, or the query has RAND, NOW, or LIMIT without ORDER BY.",
    !isRewritten(planned) &&
      `The proxy sent the query as written both times (${planned.verdict}).`,
  ];
  return [
    element(`p.${{ true: "agree", false: "differ", null: "muted" }[same]}`, words),
    ...remarks.map((remark) => remark && element("p.muted", remark)),
  ];
}
