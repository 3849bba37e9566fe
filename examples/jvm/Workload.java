import java.util.Locale;
import java.util.SplittableRandom;
import java.util.StringJoiner;
import java.util.concurrent.locks.LockSupport;

/**
 * A stand-in for a service that allocates heavily. Prints a histogram of its requests' latencies as one JSON object.
 *
 * <p>Usage: java Workload WARMUP_SECONDS MEASURED_SECONDS
 */
public final class Workload {
    private static final long NANOS_BETWEEN_REQUESTS = 500_000; // 2,000 requests a second
    private static final int SESSIONS = 8_000;
    private static final int ITEMS_PER_SESSION = 50;
    private static final int SESSIONS_READ_PER_REQUEST = 12;

    // The buckets grow by 10% each, from 0.01 ms to about 30 s.
    private static final double FIRST_BOUND_MS = 0.01;
    private static final double GROWTH = 1.1;
    private static final int BUCKETS = 158;

    private record Item(byte[] payload, Item next) {}

    private final SplittableRandom random = new SplittableRandom();
    /** About 50 MB that stay alive. Each request replaces a session, so some of its objects survive a collection. */
    private final Item[] sessions = new Item[SESSIONS];
    /** Keeps the last response reachable, so that the compiler cannot remove its allocation. */
    private volatile Item response;

    public static void main(String[] arguments) {
        long warmUp = requestsIn(arguments[0]);
        long measured = requestsIn(arguments[1]);
        Workload service = new Workload();
        long[] counts = new long[BUCKETS + 1];
        long start = System.nanoTime();
        for (long request = 0; request < warmUp + measured; request++) {
            // Requests are due on a fixed schedule, and latency counts from then. Timing only the call would leave
            // out the wait of all requests that arrive during a pause, which is known as coordinated omission.
            long due = start + request * NANOS_BETWEEN_REQUESTS;
            while (System.nanoTime() - due < 0) {
                LockSupport.parkNanos(due - System.nanoTime());
            }
            service.handleRequest();
            if (request >= warmUp) {
                counts[bucketOf((System.nanoTime() - due) / 1e6)]++;
            }
        }
        System.out.println("{\"latency_ms\": " + cumulative(counts) + "}");
    }

    private Workload() {
        for (int session = 0; session < SESSIONS; session++) {
            sessions[session] = newSession();
        }
    }

    private void handleRequest() {
        Item copy = null;
        for (int read = 0; read < SESSIONS_READ_PER_REQUEST; read++) {
            for (Item item = sessions[random.nextInt(SESSIONS)]; item != null; item = item.next()) {
                copy = new Item(item.payload().clone(), copy);
            }
        }
        response = copy;
        sessions[random.nextInt(SESSIONS)] = newSession();
    }

    private Item newSession() {
        Item first = null;
        for (int item = 0; item < ITEMS_PER_SESSION; item++) {
            first = new Item(new byte[32 + random.nextInt(96)], first);
        }
        return first;
    }

    private static long requestsIn(String seconds) {
        return Math.round(Double.parseDouble(seconds) * 1e9 / NANOS_BETWEEN_REQUESTS);
    }

    private static int bucketOf(double milliseconds) {
        double steps = Math.ceil(Math.log(milliseconds / FIRST_BOUND_MS) / Math.log(GROWTH));
        return (int) Math.max(0, Math.min(steps, BUCKETS));
    }

    /** The number of requests up to each bound, as a Prometheus histogram has them. */
    private static String cumulative(long[] counts) {
        StringJoiner json = new StringJoiner(", ", "{", "}");
        long total = 0;
        for (int bucket = 0; bucket <= BUCKETS; bucket++) {
            total += counts[bucket];
            double bound = FIRST_BOUND_MS * Math.pow(GROWTH, bucket);
            json.add("\"" + (bucket < BUCKETS ? String.format(Locale.ROOT, "%.5f", bound) : "+Inf") + "\": " + total);
        }
        return json.toString();
    }
}
