// CodeMirror for SPARQL. Tab is left to the browser, so the editor is no keyboard trap.

import * as cm from "./codemirror.js";

const theme = cm.EditorView.theme({
  "&": { maxHeight: "max(14rem, 55vh)", fontSize: "0.82rem" },
  "&.cm-focused": { outline: "2px solid var(--accent)", outlineOffset: "-1px" },
  ".cm-scroller": { fontFamily: "var(--mono)", lineHeight: "1.45" },
  ".cm-content": { minHeight: "9rem", padding: "0.5rem 0", caretColor: "var(--text)" },
  ".cm-line": { padding: "0 0.6rem" },
  ".cm-lineNumbers .cm-gutterElement": { minWidth: "2rem", paddingRight: "0.4rem" },
  ".cm-gutters": { background: "var(--page)", color: "var(--muted)", border: "none" },
  ".cm-placeholder, .tok-comment": { color: "var(--muted)" },
  ".tok-keyword": { color: "var(--hue-1)", fontWeight: "600" },
  ".tok-variableName.tok-local": { color: "var(--hue-2)" },
  ".tok-string, .tok-meta": { color: "var(--hue-3)" },
  ".tok-atom": { color: "var(--accent)" },
});

export class Editor {
  #view;

  // Without `onChange` it is read-only.
  constructor(host, label, onChange) {
    const extensions = [
      theme,
      onChange ? cm.lineNumbers() : [],
      cm.history(),
      cm.bracketMatching(),
      cm.highlightSpecialChars(),
      cm.placeholder("Paste a query that uses SERVICE"),
      cm.StreamLanguage.define(cm.sparql),
      cm.syntaxHighlighting(cm.classHighlighter),
      cm.keymap.of([...cm.defaultKeymap, ...cm.historyKeymap]),
      cm.EditorState.readOnly.of(!onChange),
      cm.EditorView.contentAttributes.of({ "aria-label": label }),
      cm.EditorView.updateListener.of((update) => update.docChanged && onChange?.()),
    ];
    // In a shadow root CodeMirror adopts its style sheet. Elsewhere it would add a <style>
    // element, which the Content-Security-Policy forbids.
    const root = host.attachShadow({ mode: "open" });
    this.#view = new cm.EditorView({ parent: root, root, extensions });
  }

  get text() {
    return this.#view.state.doc.toString();
  }

  // As an edit, so that undo brings back what an example replaced.
  set text(text) {
    const insert = text.replace(/^\uFEFF/, "");
    const changes = { from: 0, to: this.#view.state.doc.length, insert };
    this.#view.dispatch({ changes, userEvent: "input.paste" });
    // Moving the cursor ends the undo step, which typing would otherwise join.
    this.#view.dispatch({ selection: { anchor: 0 } });
  }

  selectLine(number) {
    const { doc } = this.#view.state;
    const { from, to } = doc.line(Math.min(number, doc.lines));
    this.#view.dispatch({ selection: { anchor: from, head: to }, scrollIntoView: true });
    this.#view.focus();
  }
}
