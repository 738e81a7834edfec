"""Trains on two barrier tasks: spark-submit --master "local[2]" docs/examples/spark_job.py"""

from pyspark.ml import Pipeline
from pyspark.ml.evaluation import BinaryClassificationEvaluator
from pyspark.ml.feature import VectorAssembler
from pyspark.sql import SparkSession
from pyspark.sql.functions import col, randn

from scope_mpi.spark import ScopeClassifier

spark = SparkSession.builder.appName("scope_mpi example").getOrCreate()
names = [f"x{j}" for j in range(10)]
table = spark.range(50_000).select(*(randn(j).alias(name) for j, name in enumerate(names)))
table = table.withColumn("label", (2 * col("x0") - col("x1") > randn(99)).cast("double"))
train, test = table.randomSplit([0.8, 0.2], seed=0)

stages = [
    VectorAssembler(inputCols=names, outputCol="features"),
    ScopeClassifier(regParam=1e-4, numWorkers=2),
]
fitted = Pipeline(stages=stages).fit(train)
model = fitted.stages[-1].model
print(f"{model.status} after {model.rounds} rounds, at most {model.gap:.1e} above the optimum")
print(f"ROC AUC {BinaryClassificationEvaluator().evaluate(fitted.transform(test)):.3f}")
spark.stop()
