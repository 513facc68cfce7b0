// The playground. A slider rewrites its number in the text, so the text alone says what runs and what is saved.

const STOPS = 20; // on each side of the value that was typed

// From 0 to twice the value, or around a value of 0.
function stopsAround(middle) {
  const stop = (k) => Number((middle + (k / STOPS) * (Math.abs(middle) || 1)).toPrecision(3));
  const stops = Array.from({ length: 2 * STOPS + 1 }, (_, k) => (k === STOPS ? middle : stop(k - STOPS)));
  return [...new Set(stops)];
}

// The numbers of a text, at their places after it has become `edited`. Those that the edit touched are left out.
function followed(numbers, text, edited) {
  const shorter = Math.min(text.length, edited.length);
  let head = 0, tail = 0;
  while (head < shorter && text[head] === edited[head]) head++;
  while (tail < shorter - head && text.at(-1 - tail) === edited.at(-1 - tail)) tail++;
  const shift = edited.length - text.length;
  return numbers.flatMap((number) => {
    if (number.to < head) return [number];
    return number.from > text.length - tail ? [{ ...number, from: number.from + shift, to: number.to + shift }] : [];
  });
}

// For each number that a slider has rewritten, `moved` has what was typed there and what stands there now.
class Sliders {
  constructor(rewrite) {
    Object.assign(this, { rewrite, text: "", numbers: [], moved: {}, byLabel: new Map() });
    this.root = element("div", { class: "sliders" });
  }

  // Until the server has read the text, the numbers are followed through the edits.
  show(text, numbers = text === this.text ? this.numbers : followed(this.numbers, this.text, text)) {
    [this.text, this.numbers] = [text, numbers];
    const shown = numbers.map((number) => {
      const { label } = number, move = this.moveOf(number);
      if (!this.byLabel.has(label)) this.byLabel.set(label, new Slider(label, (value) => this.move(label, value)));
      const slider = this.byLabel.get(label);
      slider.set(stopsAround(move?.middle ?? number.value), move ? Number(move.now) : number.value);
      return slider.root;
    });
    // Those that stay are left in their places, or they would slip from under the pointer.
    for (const old of [...this.root.children]) if (!shown.includes(old)) old.remove();
    shown.forEach((own, k) => own === this.root.children[k] || this.root.insertBefore(own, this.root.children[k]));
  }

  moveOf({ label, from, to }) {
    const move = this.moved[label];
    return move?.now === this.text.slice(from, to) ? move : null;
  }

  move(label, value) {
    const number = this.numbers.find((own) => own.label === label);
    const { typed, middle } = this.moveOf(number) ?? { typed: this.text.slice(number.from, number.to), middle: number.value };
    const now = value === middle ? typed : String(value); // what was typed has all its digits, or is a formula
    const shift = now.length - (number.to - number.from);
    const shifted = (own) => (own.from > number.from ? { ...own, from: own.from + shift, to: own.to + shift } : own);
    const numbers = this.numbers.map((own) => (own === number ? { ...own, value, to: own.to + shift } : shifted(own)));
    if (value === middle) delete this.moved[label];
    else this.moved[label] = { typed, middle, now };
    this.show(this.text.slice(0, number.from) + now + this.text.slice(number.to), numbers);
    this.rewrite(this.text);
  }

  reset() {
    for (const { label } of this.numbers) {
      const move = this.moveOf(this.numbers.find((own) => own.label === label));
      if (move) this.move(label, move.middle);
    }
  }
}

export default widget((given, model, signal) => {
  const { starts, first } = given;
  const options = starts.map(({ name }) => element("option", {}, name));
  const choice = element("select", { change: chosen }, ...options);
  const editor = new Editor((text) => edited(text, TYPING));
  const outcome = new Outcome(editor);
  const sliders = new Sliders((text) => edited(text, TYPING / 3));
  const [remark, warning, data] = ["hint", "warning", "bar"].map((look) => element("div", { class: look }));
  const original = button("Back to the original", toOriginal), mine = button("Back to my text", toMine);
  const start = () => starts[choice.selectedIndex];
  const key = () => `sthybrid playground ${start().key}`;
  // Each start has its own draft: the text, the `base` that it began as, and the texts that were put `aside`.
  let draft, shown, files = [];

  function update() {
    sliders.show(editor.text);
    outcome.update();
    original.hidden = editor.text === start().text;
    mine.hidden = !draft.aside.length;
    remark.textContent = draft.base === start().text ? "" : "The original has changed since you began this text.";
    warning.textContent = drafts.warning;
  }

  function edited(text, delay) {
    editor.text = draft.text = text;
    drafts.write(key(), (shown = JSON.stringify(draft)));
    update();
    link.ask(delay);
  }

  function adopt() {
    const stored = drafts.read(key());
    if (stored === shown) return;
    shown = stored;
    draft = { text: start().text, base: start().text, moved: {}, aside: [], ...JSON.parse(stored) };
    if (draft.text === draft.base) draft.text = draft.base = start().text;
    [editor.text, sliders.moved] = [draft.text, draft.moved];
    update();
    link.ask();
  }

  function chosen() {
    tab.note({ first, chosen: start().name });
    shown = undefined;
    sliders.show("", []);
    offer([]);
    adopt();
  }

  function toOriginal() {
    draft.aside.push(editor.text);
    draft.base = start().text;
    edited(start().text, 0);
  }

  // The present text goes to the far end of those put aside, so that further clicks come round to it.
  function toMine() {
    if (editor.text !== start().text) draft.aside.unshift(editor.text);
    edited(draft.aside.pop(), 0);
  }

  function saveData({ path, content }) {
    download(path.split("/").at(-1), Uint8Array.from(atob(content), (letter) => letter.charCodeAt(0)));
  }

  function offer(found) {
    files = found;
    const entry = (file) => [button(`Save ${file.path}`, () => saveData(file)), "The saved model needs it at that path."];
    data.replaceChildren(...files.flatMap(entry));
  }

  function save() {
    download(start().file, editor.text);
    files.forEach(saveData);
  }

  function show(reply, state) {
    if (state.start !== start().name) return;
    if (reply.numbers && state.text === editor.text) sliders.show(state.text, reply.numbers);
    if (reply.files) offer(reply.files);
    outcome.take(reply, state.text);
  }

  const link = new Link(model, () => ({ start: start().name, text: editor.text }), show, signal);
  const root = element(
    "div",
    { class: "playground" },
    element(
      "div",
      { class: "bar top" },
      element("h2", {}, "sthybrid playground"),
      element("label", {}, "Start from ", choice),
      button("Save the text", save, "main"),
      button("Reset the sliders", () => sliders.reset()),
      original,
      mine,
    ),
    element("div", { class: "text" }, remark, warning, data, editor.root),
    element("div", { class: "run" }, sliders.root, outcome.root),
  );
  choice.value = tab.notes.first === first ? tab.notes.chosen : first;
  adopt();
  followOtherTabs(root, adopt, signal);
  return root;
});
