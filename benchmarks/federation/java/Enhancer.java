import org.apache.jena.query.ARQ;
import org.apache.jena.query.QueryExecution;
import org.apache.jena.query.ResultSetFormatter;
import org.apache.jena.riot.RDFDataMgr;
import org.apache.jena.sparql.service.enhancer.init.ServiceEnhancerInit;

/** Jena with its service enhancer, in process: java Enhancer LOCAL.nt */
public final class Enhancer {
    public static void main(String[] arguments) throws Exception {
        var local = RDFDataMgr.loadDataset(arguments[0]);
        // Without this, `loop:` leaves some joins as they are.
        ServiceEnhancerInit.wrapOptimizer(ARQ.getContext());
        Endpoint.serve((query, json) -> {
            try (var execution = QueryExecution.dataset(local).query(query).build()) {
                ResultSetFormatter.outputAsJSON(json, execution.execSelect());
            }
        });
    }
}
