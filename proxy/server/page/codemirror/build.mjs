// Writes codemirror.js, and LICENSE with the version and licence of every package in it.
import { readFileSync, writeFileSync } from "node:fs";
import { build } from "esbuild";

const contents = `
  export { defaultKeymap, history, historyKeymap } from "@codemirror/commands";
  export { StreamLanguage, bracketMatching, syntaxHighlighting } from "@codemirror/language";
  export { sparql } from "@codemirror/legacy-modes/mode/sparql";
  export { EditorState } from "@codemirror/state";
  export {
    EditorView, highlightSpecialChars, keymap, lineNumbers, placeholder,
  } from "@codemirror/view";
  export { classHighlighter } from "@lezer/highlight";
`;

const { metafile } = await build({
  stdin: { contents, resolveDir: "." },
  outfile: "codemirror.js",
  banner: { js: "/*! CodeMirror 6, MIT licence: see codemirror-license.txt */" },
  bundle: true,
  format: "esm",
  metafile: true,
  minify: true,
});

const folders = Object.keys(metafile.outputs["codemirror.js"].inputs).flatMap(
  (path) => path.match(/^node_modules\/(?:@[^/]+\/)?[^/]+/) ?? [],
);
const notices = [...new Set(folders)].sort().map((folder) => {
  const { name, version } = JSON.parse(readFileSync(`${folder}/package.json`, "utf8"));
  return `== ${name} ${version} ==\n\n${readFileSync(`${folder}/LICENSE`, "utf8").trim()}\n`;
});
writeFileSync("LICENSE", notices.join("\n"));
