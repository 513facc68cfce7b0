// A lesson's homework. The browser keeps it as the very file that is handed in, which Submission.read reads.

function fileOf(lesson, { name, replies, text }) {
  const comment = (label, value) => `# ${label}: ${value.replace(/\p{Cc}/gu, " ")}\n`;
  const answers = replies.map((reply, k) => comment(`Exercise ${k + 1}`, reply));
  return [comment("Lesson", lesson), comment("Name", name), ...answers, "\n", text].join("");
}

function workOf(file) {
  const end = file.indexOf("\n\n");
  const [, name, ...replies] = file.slice(0, end).split("\n").map((line) => line.slice(line.indexOf(": ") + 2));
  return { name, replies, text: file.slice(end + 2) };
}

function fileName(lesson, name) {
  const safe = name.normalize("NFKC").slice(0, 40).match(/[\p{L}\p{M}\p{N}]+/gu) ?? [];
  return `${["homework", lesson, safe.join("_")].filter(Boolean).join("-")}.toml`;
}

export default widget((given, model, signal) => {
  const { lesson, introduction, questions, instruction, start } = given;
  const key = `sthybrid ${lesson}`;
  const box = (attributes) => element("input", { type: "text", autocomplete: "off", input: edited, ...attributes });
  const name = box({});
  const boxes = questions.map((_, k) => box({ placeholder: "a number or a formula", "aria-label": `Answer ${k + 1}` }));
  const marks = questions.map(() => element("div", { class: "mark", role: "status" }));
  const editor = new Editor(edited);
  const outcome = new Outcome(editor);
  const warning = element("div", { class: "warning" });
  const known = questions.map(() => new Map([["", ""]])); // the mark of each answer that has had one
  const work = () => ({ replies: boxes.map((own) => own.value), text: editor.text });
  const file = () => fileOf(lesson, { name: name.value, ...work() });
  let shown; // the stored file that is on the screen

  function update() {
    marks.forEach((mark, k) => (mark.innerHTML = known[k].get(boxes[k].value) ?? COMPUTING));
    outcome.update();
    warning.textContent = drafts.warning;
  }

  function edited() {
    drafts.write(key, (shown = file()));
    update();
    link.ask(TYPING);
  }

  function adopt() {
    const stored = drafts.read(key);
    if (stored === shown) return;
    shown = stored;
    if (stored) {
      const kept = workOf(stored);
      [name.value, editor.text] = [kept.name, kept.text];
      boxes.forEach((own, k) => (own.value = kept.replies[k] ?? ""));
    }
    update();
    link.ask(TYPING);
  }

  function show(reply, state) {
    reply.marks?.forEach((mark, k) => known[k].set(state.replies[k], mark));
    outcome.take(reply, state.text);
    update();
  }

  const link = new Link(model, work, show, signal);
  const save = () => download(fileName(lesson, name.value), file());
  const root = element(
    "div",
    { class: "homework" },
    fromMarkup("div", introduction),
    ...questions.flatMap((text, k) => [fromMarkup("div", text), element("div", { class: "bar" }, boxes[k], marks[k])]),
    fromMarkup("div", instruction),
    editor.root,
    element("details", {}, element("summary", {}, "The model as it was at first"), element("pre", {}, start)),
    element(
      "div",
      { class: "bar" },
      element("label", {}, "Your name ", name),
      button("Save my answers and my model", save, "main"),
    ),
    warning,
    outcome.root,
  );
  editor.text = start;
  adopt();
  followOtherTabs(root, adopt, signal);
  return root;
});
