#include "io/base/remedy.h"

namespace diskport {
namespace {

RemedyWording chosen_wording = nullptr;

}  // namespace

void set_remedy_wording(RemedyWording wording) { chosen_wording = wording; }

std::string_view words_for(Remedy remedy) {
  return chosen_wording != nullptr ? chosen_wording(remedy) : "see the manual";
}

}  // namespace diskport
