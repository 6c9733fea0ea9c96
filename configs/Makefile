# Chains the stages, with the models side by side:
#
#     make -j 4 FILE=german.yaml MODELS="milk fat protein scs" OPTIONS="--threads 2"
#
# The target `publish` adds the lists, Interbull's files and the report, which need every model of the file.
# Every target is phony: rrtdm judges by content what is out of date, and skips the rest.

RRTDM ?= rrtdm
FILE ?= german.yaml
MODELS ?= milk fat protein scs
OPTIONS ?=

MODEL_STAGES := params datum solve reliability dyd export
for_models = $(addprefix $(1)-,$(MODELS))
stage_for_model = $(RRTDM) $(1) "$(FILE)" --model "$*" $(OPTIONS)

.PHONY: all publish prep peddys deregress $(foreach stage,$(MODEL_STAGES),$(call for_models,$(stage)))

all: deregress $(call for_models,export) $(call for_models,dyd)

publish: all
	$(RRTDM) export "$(FILE)" $(OPTIONS)
	$(RRTDM) report "$(FILE)" $(OPTIONS)

prep peddys deregress:
	$(RRTDM) $@ "$(FILE)" $(OPTIONS)

peddys: prep

deregress: $(call for_models,solve) $(call for_models,reliability)

$(call for_models,params): params-%:
	$(call stage_for_model,params)

$(call for_models,datum): datum-%: peddys
	$(call stage_for_model,datum)

$(call for_models,solve): solve-%: datum-% params-%
	$(call stage_for_model,solve)

$(call for_models,reliability): reliability-%: datum-% params-%
	$(call stage_for_model,reliability)

$(call for_models,dyd): dyd-%: solve-% reliability-%
	$(call stage_for_model,dyd)

$(call for_models,export): export-%: solve-% reliability-%
	$(call stage_for_model,export)
