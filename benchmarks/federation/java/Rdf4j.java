import java.io.File;
import org.eclipse.rdf4j.query.resultio.sparqljson.SPARQLResultsJSONWriter;
import org.eclipse.rdf4j.repository.sail.SailRepository;
import org.eclipse.rdf4j.rio.RDFFormat;
import org.eclipse.rdf4j.sail.memory.MemoryStore;

/** RDF4J's memory store with its own SERVICE, in process: java Rdf4j LOCAL.nt */
public final class Rdf4j {
    public static void main(String[] arguments) throws Exception {
        var repository = new SailRepository(new MemoryStore());
        try (var connection = repository.getConnection()) {
            connection.add(new File(arguments[0]), RDFFormat.NTRIPLES);
        }
        Endpoint.serve((query, json) -> {
            try (var connection = repository.getConnection()) {
                connection.prepareTupleQuery(query).evaluate(new SPARQLResultsJSONWriter(json));
            }
        });
    }
}
