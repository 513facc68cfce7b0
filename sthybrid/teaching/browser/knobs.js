// The sliders of a lesson's experiment.

export default widget((given, model, signal) => {
  const places = { ...JSON.parse(model.get("request")).state };
  const status = element("div", { class: "hint", role: "status" });
  let drawn = null;
  const update = () => (status.textContent = drawn === JSON.stringify(places) ? "" : COMPUTING);
  const show = (_, state) => {
    drawn = JSON.stringify(state);
    update();
  };
  const link = new Link(model, () => places, show, signal);
  const sliders = given.map(({ name, label, stops }) => {
    const slider = new Slider(label, (value) => {
      places[name] = value;
      slider.set(stops, value);
      update();
      link.ask(TYPING / 3);
    });
    slider.set(stops, places[name]);
    return slider.root;
  });
  update();
  return element("div", { class: "knobs" }, ...sliders, status);
});
