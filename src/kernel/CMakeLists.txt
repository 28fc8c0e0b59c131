# The kernel is built once for any processor, and on x86-64 once more with AVX2.
# pyhf_gvm/numerics/extension.py chooses between them when it is imported.
cmake_minimum_required(VERSION 3.18)
project(pyhf_gvm_kernel LANGUAGES CXX)

option(KERNEL_STRICT "Treat warnings as errors" OFF)
option(KERNEL_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

function(add_kernel name)
  nanobind_add_module(
    ${name} NOMINSIZE NB_SUPPRESS_WARNINGS NB_DOMAIN pyhf_gvm${name}
    bindings.cpp curvature.cpp deviance.cpp excursions.cpp gauss_newton.cpp minimiser.cpp
    scanner.cpp shapes.cpp yields.cpp)
  target_compile_definitions(${name} PRIVATE KERNEL_NAME=${name})
  target_compile_options(${name} PRIVATE -Wall -Wextra -Wpedantic -fno-math-errno ${ARGN})
  if(KERNEL_STRICT)
    target_compile_options(${name} PRIVATE -Werror)
  endif()
  if(KERNEL_SANITIZE)
    set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(${name} PRIVATE ${sanitizers} -O1 -D_GLIBCXX_ASSERTIONS)
    target_link_options(${name} PRIVATE ${sanitizers})
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION pyhf_gvm)
endfunction()

add_kernel(_kernel)

include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #ifndef __x86_64__
  #error another architecture
  #endif
  int main() {}" ON_X86_64)
if(ON_X86_64)
  add_kernel(_kernel_avx2 -mavx2 -mfma)
endif()
