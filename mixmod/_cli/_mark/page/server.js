// Talking to mixmod. Addresses are relative, so each carries the token in the page's own.

/** The server answered, and its message is for the user. */
export class Refusal extends Error {}

async function checked(request) {
  const response = await request;
  if (!response.ok) throw new Refusal(await response.text());
  return response;
}

const get = (name, query, signal) => checked(fetch(`${name}?${new URLSearchParams(query)}`, { signal }));

export const getJson = async (name, query = {}) => (await get(name, query)).json();

/** Pixels of a window, with its place and size; or null if there are none. */
export async function getGrid(name, query, signal) {
  const response = await get(name, query, signal);
  if (response.status === 204) return null;
  const place = JSON.parse(response.headers.get("x-window"));
  return {
    ...place,
    height: Math.ceil((place.bottom - place.top) / place.step),
    width: Math.ceil((place.right - place.left) / place.step),
    revision: Number(response.headers.get("x-revision")),
    buffer: await response.arrayBuffer(),
  };
}

let queue = Promise.resolve();

/** Actions reach the server one at a time, in the order in which they were made. Each gives the new state. */
export function send(action) {
  const options = { method: "POST", headers: { "content-type": "application/json" } };
  const answer = queue.then(async () => (await checked(fetch("do", { ...options, body: JSON.stringify(action) }))).json());
  queue = answer.catch(() => {});
  return answer;
}

/** Call `onState` with each new state, until the server stops. */
export async function follow(onState) {
  for (let after = -1, failures = 0; failures < 3; ) {
    const state = await getJson("state", { after }).catch(() => null);
    if (state === null) {
      failures += 1;
      await new Promise((resume) => setTimeout(resume, 400));
    } else {
      [after, failures] = [state.version, 0];
      onState(state);
      if (state.is_over) return;
    }
  }
}
