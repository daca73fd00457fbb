/* M/M/c on Cimba's C engine, in the style of in_cimba.py. It prints the mean wait of each run.
 * Its arguments are the servers, the runs, a seed, the load, and the customers of a run. */

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include <cimba.h>

#define RING 65536 /* dates of arrival, of which far fewer wait at once */

static struct cmb_objectqueue *line;
static struct cmb_process **everyone; /* the servers, and then the source */
static int servers;
static double gap, until, total, count, dates[RING];

static void *arrive(struct cmb_process *me, void *unused)
{
    for (unsigned number = 0;; number = (number + 1) % RING) {
        cmb_process_hold(cmb_random_exponential(gap));
        dates[number] = cmb_time();
        cmb_objectqueue_put(line, dates + number);
    }
}

static void *serve(struct cmb_process *me, void *unused)
{
    for (void *came;;) {
        cmb_objectqueue_get(line, &came);
        if (cmb_time() > until / 10) {
            total += cmb_time() - *(double *)came;
            count++;
        }
        cmb_process_hold(cmb_random_exponential(1.0));
    }
}

static void close_down(void *subject, void *object)
{
    for (int k = 0; k <= servers; k++)
        cmb_process_stop(everyone[k], NULL);
}

static double mean_wait(void)
{
    total = count = 0;
    cmb_event_queue_initialize(0.0);
    cmb_objectqueue_initialize(line = cmb_objectqueue_create(), "line", CMB_UNLIMITED);
    for (int k = 0; k <= servers; k++) {
        everyone[k] = cmb_process_create();
        cmb_process_initialize(everyone[k], "process", k < servers ? serve : arrive, NULL, 0);
        cmb_process_start(everyone[k]);
    }
    cmb_event_schedule(close_down, NULL, NULL, until, 0);
    cmb_event_queue_execute();
    for (int k = 0; k <= servers; k++) {
        cmb_process_terminate(everyone[k]);
        cmb_process_destroy(everyone[k]);
    }
    cmb_objectqueue_terminate(line);
    cmb_objectqueue_destroy(line);
    cmb_event_queue_terminate();
    return total / count;
}

int main(int given, char **words)
{
    servers = atoi(words[1]);
    gap = 1 / atof(words[4]) / servers;
    until = gap * atof(words[5]);
    everyone = malloc((servers + 1) * sizeof *everyone);
    cmb_logger_flags_off(CMB_LOGGER_INFO);
    cmb_random_initialize(atoi(words[3]) + 1);
    for (int run = atoi(words[2]); run > 0; run--)
        printf("%.17g\n", mean_wait());
    cmb_random_terminate();
}
