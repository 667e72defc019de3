// Shows one match. Players choose their names, so text goes into the page only through textContent.

const $ = (id) => document.getElementById(id);
const DOING = { running: "playing", needs_input: "waiting for mail" };
let socket;

function element(tag, textContent, className = "") {
  return Object.assign(document.createElement(tag), { textContent, className });
}

function piece([x, y], text, className) {
  const made = element("div", text, className);
  made.style.gridArea = `${y + 1} / ${x + 1}`;
  return made;
}

function row(bot) {
  const doing = bot.ran_out ? "ran out of steps" : (DOING[bot.status] ?? bot.status);
  const made = element("tr", "");
  made.append(...[bot.number, bot.name, bot.score, doing].map((text) => element("td", text)));
  return made;
}

function draw({ tick, width, height, coins, bots }) {
  $("tick").textContent = `Tick ${tick}`;
  $("field").style.setProperty("--width", width);
  $("field").style.setProperty("--height", height);
  $("field").replaceChildren(
    ...coins.map((coin) => piece(coin, "", "coin")),
    ...bots.map((bot) => piece(bot.position, bot.number, `bot ${bot.status}`)),
  );
  $("bots").replaceChildren(...bots.toSorted((a, b) => b.score - a.score).map(row));
}

function watch() {
  const address = new URL(`matches/${$("match").value}`, location.href).href;
  for (const span of document.querySelectorAll(".address")) span.textContent = `${address}/bots/NAME`;
  socket?.close();
  const opened = (socket = new WebSocket(`${address.replace("http", "ws")}/frames`));
  opened.onmessage = (event) => draw(JSON.parse(event.data));
  opened.onclose = () => {
    if (socket !== opened) return; // another match was chosen
    $("tick").textContent = "Connecting…";
    setTimeout(() => socket === opened && watch(), 1000);
  };
}

const names = await (await fetch("matches")).json();
$("match").append(...names.map((name) => new Option(name)));
$("match").onchange = watch;
watch();
