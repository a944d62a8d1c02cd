import com.sun.net.httpserver.HttpServer;
import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.io.OutputStream;
import java.net.InetSocketAddress;
import java.nio.charset.StandardCharsets;

/** The least that makes a library an endpoint. It prints its URL, and ends with its stdin. */
final class Endpoint {
    interface Engine {
        void answer(String query, OutputStream json) throws Exception;
    }

    static void serve(Engine engine) throws IOException {
        // Or a short answer waits 40 ms for an ACK.
        System.setProperty("sun.net.httpserver.nodelay", "true");
        var server = HttpServer.create(new InetSocketAddress("127.0.0.1", 0), 0);
        server.createContext("/", exchange -> {
            var query = new String(exchange.getRequestBody().readAllBytes(), StandardCharsets.UTF_8);
            var body = new ByteArrayOutputStream();
            int status = 200;
            try {
                engine.answer(query, body);
            } catch (Exception | StackOverflowError error) {
                status = 500;
                body.reset();
                body.write(error.toString().getBytes(StandardCharsets.UTF_8));
            }
            exchange.sendResponseHeaders(status, body.size());
            body.writeTo(exchange.getResponseBody());
            exchange.close();
        });
        server.start();
        System.out.println("\"http://127.0.0.1:" + server.getAddress().getPort() + "/sparql\"");
        System.in.readAllBytes();
        System.exit(0);
    }
}
