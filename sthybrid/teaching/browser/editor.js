// A model's text, and what its run has shown.

const TOKENS = /(#.*)|("[^"]*"?|'[^']*'?)|(^\s*\[\[?[^\]=,]*\]\]?\s*(?=#|$))|(\b\d[\d.]*(?:e[-+]?\d+)?)/g;
const LATE = "If the server has stopped, start it and open its address again.";
const LOOKS = ["comment", "string", "table", "number"];

function coloured(line) {
  const parts = [];
  let end = 0;
  for (const token of line.matchAll(TOKENS)) {
    const look = LOOKS[token.slice(1).findIndex(Boolean)];
    parts.push(line.slice(end, token.index), element("span", { class: look }, token[0]));
    end = token.index + token[0].length;
  }
  return [...parts, line.slice(end)];
}

// A plain text area, with a numbered and coloured copy behind its transparent letters.
class Editor {
  constructor(changed) {
    this.changed = changed;
    this.area = this.newArea("");
    this.copy = element("div", { class: "copy", "aria-hidden": "true" });
    this.root = element("div", { class: "editor" }, element("div", {}, this.copy, this.area));
  }

  newArea(text) {
    const plain = { spellcheck: "false", autocapitalize: "off", autocorrect: "off", autocomplete: "off" };
    const area = element("textarea", { "aria-label": "The model", ...plain, input: () => this.typed() });
    return Object.assign(area, { value: text });
  }

  typed() {
    this.paint();
    this.changed(this.text);
    const line = this.text.slice(0, this.area.selectionEnd).split("\n").length;
    this.copy.children[line - 1].scrollIntoView({ block: "nearest" });
  }

  get text() {
    return this.area.value;
  }

  // The area is replaced, since its steps of undoing would be applied to a text that they do not fit.
  set text(text) {
    if (text === this.text) return;
    const old = this.area, hadFocus = old.matches(":focus");
    old.replaceWith((this.area = this.newArea(text)));
    this.area.setSelectionRange(old.selectionStart, old.selectionEnd);
    if (hadFocus) this.area.focus({ preventScroll: true });
    this.paint();
  }

  paint(wrongLine) {
    const lines = this.text.split("\n");
    const row = (line, k) => element("div", { class: k + 1 === wrongLine ? "wrong" : "" }, ...coloured(line));
    this.copy.replaceChildren(...lines.map(row));
  }
}

// The words stand only while they belong to the text. The pictures stay until there are new ones, but fade.
class Outcome {
  constructor(editor) {
    this.editor = editor;
    this.words = element("div", { role: "status" });
    this.pictures = element("div", { class: "pictures" });
    this.root = element("div", { class: "outcome" }, this.words, this.pictures);
  }

  take(reply, text) {
    if (reply.words || reply.fault) [this.reply, this.text] = [reply, text];
    if (reply.pictures) this.pictures.innerHTML = reply.pictures;
    this.update();
  }

  update() {
    const reply = this.text === this.editor.text ? this.reply : null;
    if (reply?.words) this.words.innerHTML = reply.words;
    else if (reply) this.words.replaceChildren(element("div", { class: "note danger" }, reply.fault));
    else this.words.replaceChildren(element("div", { class: "note" }, COMPUTING, element("p", { class: "late" }, LATE)));
    this.pictures.classList.toggle("stale", !reply?.pictures);
    if (reply?.line) this.editor.paint(reply.line);
  }
}
