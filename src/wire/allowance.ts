interface Holder {
  close(): void;
}

/** Something that connections share. When it runs out, the one that has held its part longest is closed. */
export class Allowance {
  private readonly parts = new Map<Holder, number>();
  private used = 0;

  constructor(private readonly most: number) {}

  take(holder: Holder, amount: number): void {
    this.give(holder);
    for (const oldest of this.parts.keys()) {
      if (this.used + amount <= this.most) break;
      this.give(oldest);
      oldest.close();
    }
    this.parts.set(holder, amount);
    this.used += amount;
  }

  give(holder: Holder): void {
    this.used -= this.parts.get(holder) ?? 0;
    this.parts.delete(holder);
  }
}
