# Chains the stages, with the models side by side:
#
#     make -j 4 FILE=german.yaml MODELS="milk fat protein scs" OPTIONS="--threads 2"
#
# The target `publish` adds the lists, Interbull's files and the report, which need every model of the file.
# The target `routine` first keeps the last results as LAST, unless that exists. It starts from them, compares with
# them and validates. LAST and RESULTS, the file's `output`, are relative to FILE:
#
#     make -j 4 routine LAST=2024-12
#
# Every target is phony: rrtdm judges by content what is out of date, and skips the rest.

RRTDM ?= rrtdm
FILE ?= german.yaml
MODELS ?= milk fat protein scs
OPTIONS ?=
RESULTS ?= results
LAST ?=

ifneq ($(LAST),)
override OPTIONS += --set "solver.start=$(LAST)" --set "export.previous=$(LAST)"
else ifneq ($(filter routine,$(MAKECMDGOALS)),)
$(error `routine` needs a folder for the last results, as in LAST=2024-12)
endif

MODEL_STAGES := params datum foreign solve reliability dyd export
for_models = $(addprefix $(1)-,$(MODELS))
stage_for_model = $(RRTDM) $(1) "$(FILE)" --model "$*" $(OPTIONS)

.PHONY: all publish routine keep prep peddys genotypes deregress $(foreach stage,$(MODEL_STAGES),$(call for_models,$(stage)))

all: deregress $(call for_models,export) $(call for_models,dyd)

publish routine: all
	$(if $(filter routine,$@),$(RRTDM) validate "$(FILE)" $(OPTIONS))
	$(RRTDM) export "$(FILE)" $(OPTIONS)
	$(RRTDM) report "$(FILE)" $(OPTIONS)

# A copy that is cut short never gets the name.
keep:
ifneq ($(LAST),)
	cd "$$(dirname "$(FILE)")" && { test -e "$(LAST)" || { \
	    rm -rf "$(LAST).part" && cp -a "$(RESULTS)" "$(LAST).part" && mv "$(LAST).part" "$(LAST)"; }; }
endif

prep peddys genotypes deregress:
	$(RRTDM) $@ "$(FILE)" $(OPTIONS)

prep: keep

peddys: prep

genotypes: peddys

deregress: $(call for_models,solve) $(call for_models,reliability)

$(call for_models,params): params-%: keep
	$(call stage_for_model,params)

$(call for_models,datum): datum-%: peddys
	$(call stage_for_model,datum)

$(call for_models,foreign): foreign-%: datum-% params-%
	$(call stage_for_model,foreign)

$(call for_models,solve): solve-%: foreign-% genotypes
	$(call stage_for_model,solve)

$(call for_models,reliability): reliability-%: foreign-% genotypes
	$(call stage_for_model,reliability)

$(call for_models,dyd): dyd-%: solve-% reliability-%
	$(call stage_for_model,dyd)

$(call for_models,export): export-%: solve-% reliability-%
	$(call stage_for_model,export)
