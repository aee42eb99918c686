// Declares Json. Code that builds or reads one also needs <nlohmann/json.hpp>, which is slow to
// compile.
#pragma once

#include <nlohmann/json_fwd.hpp>

namespace diskport {

using Json = nlohmann::ordered_json;

}  // namespace diskport
