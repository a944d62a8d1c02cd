import org.apache.jena.query.QueryExecution;
import org.apache.jena.query.QueryExecutionFactory;
import org.apache.jena.rdf.model.Model;
import org.apache.jena.rdf.model.ModelFactory;
import org.apache.jena.rdfconnection.RDFConnection;
import org.apache.jena.sparql.engine.http.QueryExceptionHTTP;
import org.apache.jena.sparql.exec.http.QueryExecutionHTTP;
import org.apache.jena.sparql.exec.http.QuerySendMode;

/** Takes a data set's URL and a WHERE clause. Prints a line "name=outcome" for each use. */
public class JenaClient {
    public static void main(String[] arguments) {
        String url = arguments[0], where = arguments[1];
        for (QuerySendMode mode : QuerySendMode.values()) {
            var builder = QueryExecutionHTTP.service(url).sendMode(mode);
            printRows(mode.name(), builder.query("SELECT * " + where).build());
        }
        String nested = "SELECT * { SERVICE <" + url + "> { SELECT * " + where + " } }";
        printRows("service", QueryExecutionFactory.create(nested, ModelFactory.createDefaultModel()));

        try (RDFConnection connection = RDFConnection.connect(url)) {
            print("ask", connection.queryAsk("ASK " + where));
            Model model = connection.queryConstruct("CONSTRUCT { ?item <urn:is> ?label } " + where);
            model.listObjects().forEachRemaining(object -> print("construct", object));

            String graph = "urn:test:jena-client";
            connection.put(graph, model);
            connection.update("INSERT DATA { GRAPH <" + graph + "> { <urn:a> <urn:b> 1 } }");
            print("stored", connection.fetch(graph).size());
            connection.delete(graph);
            print("left", connection.queryAsk("ASK { GRAPH <" + graph + "> { ?s ?p ?o } }"));
        }
        try (var execution = QueryExecutionHTTP.service(url + "-missing", "ASK {}")) {
            execution.execAsk();
        } catch (QueryExceptionHTTP error) {
            print("missing", error.getStatusCode());
        }
    }

    static void printRows(String name, QueryExecution execution) {
        try (execution) {
            execution.execSelect().forEachRemaining(
                row -> print(name, row.get("item") + " " + row.get("label")));
        }
    }

    static void print(String name, Object outcome) {
        System.out.println(name + "=" + outcome);
    }
}
