// Takes status at its word: whatever it says may be lost is destroyed at that moment, again and again.
import { unique } from '../../src/system/collections.js';
import { LOSSES, OUTAGES } from './faults.js';

/** The volume's owner dies, or stands still, with stripes that no list has and writes that only the journal has. */
async function stopOwner(world) {
  const { random, tenant } = world;
  if (random.below(2) === 0) {
    const fault = OUTAGES[random.pick(['kill', 'freeze', 'hung disk', 'slow disk'])];
    await Promise.all(world.zone(random.pick(world.nodes).zone).map((node) => fault(world, node)));
    await world.sleep(random.pick([1000, 6000, 12_000]));
  }
  await world.atMessage(tenant.engine.process, ['write', 'journal.append', 'publish'], 12, 3000);
  tenant.loseHost();
  await world.mend();
}

function victimsOf(world, { nodes, zones }) {
  const { random } = world;
  const choices = [
    ...(zones > 0 ? [world.zone(random.pick(unique(world.nodes.map(({ zone }) => zone))))] : []),
    ...(nodes > 0 ? [random.sample(world.nodes, nodes).map(({ name }) => name)] : []),
  ];
  return choices.length > 0 ? random.pick(choices) : [];
}

export async function dare(world) {
  const { random, tenant, controller } = world;
  await stopOwner(world);
  for (let left = 2 + random.below(4); left > 0; left--) {
    // Nothing is written between the answer and the loss, which would otherwise not be at the same moment.
    controller.freeze();
    const { survives } = await world.inspect();
    const victims = victimsOf(world, survives);
    world.note(`status allows ${JSON.stringify(survives)}, and so goes ${victims.join() || 'nothing'}`);
    world.count(victims.length > 0 ? 'losses that status allowed' : 'losses that status refused');
    const wipes = victims.map((node) => LOSSES.wipe(world, node));
    controller.thaw();
    await Promise.all(wipes);
    await world.mend();
    await world.sleep(random.pick([0, 1000, 4000, 9000, 14_000]));
  }
  await tenant.start();
}
