// A model's text, and what its run has shown.

const TOKENS = /(#.*)|("[^"]*"?|'[^']*'?)|(^\s*\[\[?[^\]=,]*\]\]?\s*(?=#|$))|(\b\d[\d.]*(?:e[-+]?\d+)?)/g;
const LATE = "If the server has stopped, start it and open its address again. Your work is kept.";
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
    const input = () => {
      this.paint();
      changed(this.text);
    };
    const plain = { spellcheck: "false", autocapitalize: "off", autocorrect: "off", autocomplete: "off" };
    this.area = element("textarea", { "aria-label": "The model", ...plain, input });
    this.copy = element("div", { class: "copy", "aria-hidden": "true" });
    this.root = element("div", { class: "editor" }, element("div", {}, this.copy, this.area));
  }

  get text() {
    return this.area.value;
  }

  set text(text) {
    if (text === this.text) return;
    this.area.value = text;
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
