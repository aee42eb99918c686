#include "io/base/shared_library.h"

#include <dlfcn.h>

#include "io/base/error.h"

namespace diskport {

SharedLibrary::SharedLibrary(const char* soname, const char* package)
    : soname_(soname), package_(package), handle_(dlopen(soname, RTLD_LAZY | RTLD_LOCAL)) {
  if (handle_ == nullptr)
    fail(ELIBACC, "it needs {} ({}); install the package {}", soname_, dlerror(), package_);
}

void* SharedLibrary::find(const char* function, const char* version) const {
  void* address =
      version != nullptr ? dlvsym(handle_, function, version) : dlsym(handle_, function);
  if (address == nullptr)
    fail(ELIBACC, "{} lacks {}(); upgrade the package {}", soname_, function, package_);
  return address;
}

}  // namespace diskport
