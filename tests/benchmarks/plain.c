/* A yardstick: Befunge-93 as one switch, with no quota and no step count. It is for trusted programs only.
 * Values and cells have 64 bits, and the playfield grows to fit the source. */

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

static char text[1 << 24];
static int64_t stack[1 << 24], *top = stack;

static void push(int64_t value) { *top++ = value; }
static int64_t pop(void) { return top > stack ? *--top : 0; }

int main(int argc, char **argv) {
    FILE *file = argc == 2 ? fopen(argv[1], "rb") : NULL;
    if (!file) {
        fputs("usage: plain PROGRAM, where PROGRAM is a file that can be read\n", stderr);
        return 2;
    }
    long size = fread(text, 1, sizeof text, file), width = 80, height = 25, x = 0, y = 0;
    for (long i = 0; i < size; i++) {
        if (text[i] == '\n') { x = 0; y++; continue; }
        if (++x > width) width = x;
        if (y >= height) height = y + 1;
    }
    int64_t *cells = malloc(width * height * sizeof *cells), a, b, c;
    for (long i = 0; i < width * height; i++) cells[i] = ' ';
    x = y = 0;
    for (long i = 0; i < size; i++) {
        if (text[i] == '\n') { x = 0; y++; }
        else if (text[i] != '\r') cells[y * width + x++] = (unsigned char)text[i];
    }

    int dx = 1, dy = 0, quoting = 0, skipping = 0;
    for (x = y = 0;;) {
        int64_t op = cells[y * width + x];
        if (skipping) skipping = 0;
        else if (op == '"') quoting = !quoting;
        else if (quoting) push(op);
        else switch (op) {
            case '0' ... '9': push(op - '0'); break;
            case '+': b = pop(); a = pop(); push(a + b); break;
            case '-': b = pop(); a = pop(); push(a - b); break;
            case '*': b = pop(); a = pop(); push(a * b); break;
            case '/': b = pop(); a = pop(); push(b ? a / b : 0); break;
            case '%': b = pop(); a = pop(); push(b ? a % b : 0); break;
            case '`': b = pop(); a = pop(); push(a > b); break;
            case '!': push(!pop()); break;
            case ':': a = pop(); push(a); push(a); break;
            case '\\': b = pop(); a = pop(); push(b); push(a); break;
            case '$': pop(); break;
            case '>': dx = 1; dy = 0; break;
            case '<': dx = -1; dy = 0; break;
            case '^': dx = 0; dy = -1; break;
            case 'v': dx = 0; dy = 1; break;
            case '_': dx = pop() ? -1 : 1; dy = 0; break;
            case '|': dy = pop() ? -1 : 1; dx = 0; break;
            case '?': a = rand() % 4; dx = (a == 0) - (a == 1); dy = (a == 2) - (a == 3); break;
            case '#': skipping = 1; break;
            case 'g':
                b = pop(); a = pop();
                push(0 <= a && a < width && 0 <= b && b < height ? cells[b * width + a] : 0);
                break;
            case 'p':
                b = pop(); a = pop(); c = pop();
                if (0 <= a && a < width && 0 <= b && b < height) cells[b * width + a] = c;
                break;
            case '.': printf("%lld ", (long long)pop()); break;
            case ',': putchar((int)pop()); break;
            case '&': { long long number; push(scanf("%lld", &number) == 1 ? number : -1); break; }
            case '~': push(getchar()); break;
            case '@': return 0;
        }
        x += dx;
        y += dy;
        if (x < 0) x = width - 1; else if (x == width) x = 0;
        if (y < 0) y = height - 1; else if (y == height) y = 0;
    }
}
