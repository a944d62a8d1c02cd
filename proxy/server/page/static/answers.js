// Read an answer, and tell whether two agree. An answer is one of
//   { kind: "boolean", value }
//   { kind: "row" or "triple", columns, rows }, with terms as in SPARQL's JSON results
//   { kind: "text", text }, for any other format
// and `isPartial` if the page stopped reading it.

import { counted } from "./dom.js";

const TRIPLE = /^(<[^>]*>|_:\S+)\s+(<[^>]*>)\s+(.+?)\s*\.$/s;
const LITERAL = /^"(.*)"(?:@([\w-]+)|\^\^<([^>]*)>)?$/s;
const ESCAPES = { t: "\t", b: "\b", n: "\n", r: "\r", f: "\f" };

// Null if the text claims to be JSON results and is not.
export function readAnswer(text, contentType, isPartial) {
  const type = contentType.split(";")[0].trim().toLowerCase();
  let answer;
  if (type === "application/sparql-results+json" || type === "application/json") {
    answer = readResults(isPartial ? closedAfterLastRow(text) : text);
    if (!answer && !isPartial) return null;
  } else if (type === "application/n-triples") {
    answer = readTriples(text.split(/[\r\n]+/).slice(0, isPartial ? -1 : undefined));
  }
  return { ...(answer ?? { kind: "text", text }), isPartial };
}

function readResults(text) {
  try {
    const { head, results, boolean } = JSON.parse(text);
    if (typeof boolean === "boolean") return { kind: "boolean", value: boolean };
    // A partial answer lacks its head if that comes last.
    const columns = head?.vars ?? [...new Set(results.bindings.flatMap(Object.keys))];
    const cell = (row, name) => (Object.hasOwn(row, name) ? row[name] : null);
    const rows = results.bindings.map((row) => columns.map((name) => cell(row, name)));
    return { kind: "row", columns, rows };
  } catch {
    return null;
  }
}

// In {"results": {"bindings": [{row}, ...]}}, a row's brace closes to depth 3.
function closedAfterLastRow(text) {
  let [depth, end, inString] = [0, 0, false];
  for (let at = 0; at < text.length; at++) {
    const character = text[at];
    if (character === "\\") at++;
    else if (character === '"') inString = !inString;
    else if (inString) continue;
    else if (character === "{" || character === "[") depth++;
    else if ((character === "}" || character === "]") && --depth === 3) end = at + 1;
  }
  return `${text.slice(0, end)}]}}`;
}

function readTriples(lines) {
  const statements = lines.map((line) => line.trim()).filter((line) => /^[^#]/.test(line));
  const rows = [...new Set(statements)].map((line) => line.match(TRIPLE)?.slice(1).map(readTerm));
  if (!rows.every((row) => row?.every(Boolean))) return null;
  return { kind: "triple", columns: ["subject", "predicate", "object"], rows };
}

function readTerm(text) {
  if (/^_:\S+$/.test(text)) return { type: "bnode", value: text.slice(2) };
  if (/^<[^<>]*>$/.test(text)) return { type: "uri", value: unescaped(text.slice(1, -1)) };
  const [, value, language, datatype] = text.match(LITERAL) ?? [];
  if (value === undefined) return null;
  return { type: "literal", value: unescaped(value), "xml:lang": language, datatype };
}

function unescaped(text) {
  return text.replace(/\\(u[\da-fA-F]{4}|U00(?:0[\da-fA-F]|10)[\da-fA-F]{4}|.)/g, (_, code) =>
    code.length > 1 ? String.fromCodePoint(parseInt(code.slice(1), 16)) : (ESCAPES[code] ?? code),
  );
}

export function size(answer) {
  if (answer.kind === "boolean") return String(answer.value);
  const amount = answer.rows
    ? counted(answer.rows.length, answer.kind)
    : counted(answer.text.length, "character");
  return answer.isPartial ? `over ${amount}` : amount;
}

// `same` is true, false or, where it cannot be told, null. The order of rows does not count.
export function agreement(written, planned) {
  const outcome = (same, words) => ({ same, words });
  if (written.isPartial || planned.isPartial) {
    return outcome(null, "The answers are too large to compare.");
  }
  if (written.kind === "text" || planned.kind === "text") {
    return written.text === planned.text
      ? outcome(true, "The answers agree: the same text.")
      : outcome(null, "The answers are in a format that the page cannot compare.");
  }
  if (!written.rows || !planned.rows) {
    return written.value === planned.value
      ? outcome(true, `The answers agree: both are ${written.value}.`)
      : outcome(false, "The answers differ.");
  }
  if (String(written.columns) !== String(planned.columns)) {
    return outcome(false, "The answers differ in their columns.");
  }
  const missing = unmatched(written.rows, planned.rows);
  const extra = planned.rows.length - written.rows.length + missing;
  if (!missing && !extra) return outcome(true, `The answers agree: the same ${size(written)}.`);
  const only = `${counted(missing, written.kind)} only as written, ${extra} only as planned`;
  return outcome(false, `The answers differ: ${only}.`);
}

function unmatched(rows, others) {
  const left = new Map();
  for (const key of others.map(keyOf)) left.set(key, (left.get(key) ?? 0) + 1);
  let count = 0;
  for (const key of rows.map(keyOf)) {
    if (left.get(key)) left.set(key, left.get(key) - 1);
    else count++;
  }
  return count;
}

const keyOf = (row) => JSON.stringify(row.map(identity));

// Blank nodes all look alike, since their labels change from one answer to the next.
function identity(term) {
  if (!term || term.type === "bnode") return term?.type;
  const { value } = term;
  if (term.type === "triple") return [value.subject, value.predicate, value.object].map(identity);
  return [term.type, value, term["xml:lang"], term["its:dir"], term.datatype];
}
