"""Learn an SVM's direction, or the adaptive test's learned directions."""

from _job import job

from misspec.directions.learned import check_learner
from misspec.directions.svm import learn_svm_direction
from misspec.inference.adaptive.search import Search
from misspec.settings import Settings
from misspec.study.files import load_fit, load_split, save_learned, save_svm_direction
from misspec.user_code import load_reference

fit = load_fit(job.input["theta"], job.input["moments"])
method, settings = job.wildcards.method, Settings(**job.params["test"])
if method == "adaptive":
    learner = None
    if job.params["learner"]:
        check_learner(learner := load_reference(job.params["learner"]))
    search = Search(fit, settings)
    rows = search.working.fit.sample.row
    save_learned(job.output["direction"], search.learn(learner), rows, job.record())
else:
    train = load_split(job.input["split"], fit.sample).train
    direction = learn_svm_direction(fit, train, method, settings)
    save_svm_direction(job.output["direction"], direction, fit.sample, job.record())
    print(f"{len(direction.support)} support vectors, {direction.kernel}")
