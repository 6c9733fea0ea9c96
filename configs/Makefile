# Chains the stages, with the models side by side:
#
#     make -j 4 FILE=german.yaml MODELS="milk fat protein scs" OPTIONS="--threads 2"
#
# Every target is phony: rrtdm judges by content what is out of date, and skips the rest.

RRTDM ?= rrtdm
FILE ?= german.yaml
MODELS ?= milk fat protein scs
OPTIONS ?=

MODEL_STAGES := params datum solve export
for_models = $(addprefix $(1)-,$(MODELS))
stage_for_model = $(RRTDM) $(1) "$(FILE)" --model "$*" $(OPTIONS)

.PHONY: all prep peddys $(foreach stage,$(MODEL_STAGES),$(call for_models,$(stage)))

all: $(call for_models,export)

prep peddys:
	$(RRTDM) $@ "$(FILE)" $(OPTIONS)

peddys: prep

$(call for_models,params): params-%:
	$(call stage_for_model,params)

$(call for_models,datum): datum-%: peddys
	$(call stage_for_model,datum)

$(call for_models,solve): solve-%: datum-% params-%
	$(call stage_for_model,solve)

$(call for_models,export): export-%: solve-%
	$(call stage_for_model,export)
